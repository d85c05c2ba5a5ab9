# The API, for applications in the cluster: http://onceq.NAMESPACE:7420
apiVersion: v1
kind: Service
metadata:
  name: onceq
  labels: {app.kubernetes.io/name: onceq}
spec:
  clusterIP: None
  # So that Prometheus can still ask a node what is wrong with it.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: onceq}
  ports:
    - {name: http, port: 7420, targetPort: http, protocol: TCP}
---
# Where peers dial it. A node that only dials does not need this.
apiVersion: v1
kind: Service
metadata:
  name: onceq-link
  labels: {app.kubernetes.io/name: onceq}
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  # So that its peers can tell a stalled node from one that is away.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: onceq}
  ports:
    - {name: link, port: 7421, targetPort: link, protocol: UDP}
