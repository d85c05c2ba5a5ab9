# One node, named after its namespace. docs/scaling.md has the steps.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: onceq
  labels: {app.kubernetes.io/name: onceq}
spec:
  # A node is not replicated: a second pod would be another node, with other messages.
  replicas: 1
  serviceName: onceq
  selector:
    matchLabels: {app.kubernetes.io/name: onceq}
  template:
    metadata:
      labels: {app.kubernetes.io/name: onceq}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 7420
        runAsGroup: 7420
        fsGroup: 7420
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: onceq
          # Put in the name under which you have pushed it.
          image: onceq:0.1.0
          env:
            - name: ONCEQ_NODE__NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            - {name: ONCEQ_HTTP__LISTEN, value: "0.0.0.0:7420"}
            - {name: ONCEQ_LOG__FORMAT, value: json}
            - {name: ONCEQ_TOKENS__ADMIN__ALLOW, value: admin}
            - name: ONCEQ_TOKENS__ADMIN__SECRET
              valueFrom:
                secretKeyRef: {name: onceq, key: admin}
            - {name: ONCEQ_TOKENS__PROMETHEUS__ALLOW, value: read}
            - name: ONCEQ_TOKENS__PROMETHEUS__SECRET
              valueFrom:
                secretKeyRef: {name: onceq, key: prometheus}
            # For commands that are run with `kubectl exec`.
            - name: ONCEQ_TOKEN
              valueFrom:
                secretKeyRef: {name: onceq, key: admin}
          ports:
            - {name: http, containerPort: 7420, protocol: TCP}
            - {name: link, containerPort: 7421, protocol: UDP}
          # A start reads all of store.redb, which can be slow with many keys on a slow disk.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 900
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/onceq}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        # To outlive its machine, it needs a storageClassName whose volumes are replicated.
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
