# docker build -t onceq .
#
# BUILD_IMAGE needs Rust and a C compiler. RUNTIME_IMAGE needs only a glibc that is no older, and libgcc.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN cargo build --profile dist --locked \
 && install -Ds target/dist/onceq /out/onceq \
 && install -d -m 0700 /out/lib/onceq \
 && cp /etc/ssl/certs/ca-certificates.crt /out/

FROM ${RUNTIME_IMAGE}
LABEL org.opencontainers.image.title="onceq" \
      org.opencontainers.image.description="A message queue that delivers between nodes exactly once and in order" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0"
COPY --from=build /out/ca-certificates.crt /etc/ssl/certs/
# A new volume takes its owner from this directory.
COPY --from=build --chown=7420:7420 /out/lib /var/lib
COPY --from=build /out/onceq /usr/local/bin/

# A number, so that Kubernetes can tell that it is not root.
USER 7420:7420
# As under systemd, this is only a default: a file of settings can still name another place.
ENV STATE_DIRECTORY=/var/lib/onceq
VOLUME /var/lib/onceq
EXPOSE 7420/tcp 7421/udp
HEALTHCHECK --interval=5s --timeout=10s --start-period=1m CMD ["onceq", "health", "--or-standby"]
ENTRYPOINT ["onceq"]
CMD ["serve"]
