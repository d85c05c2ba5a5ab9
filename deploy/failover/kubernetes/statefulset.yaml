# One node of two pods, named after its namespace. docs/failover-deploy.md has the steps.
#
# A standby is never Ready, so this shows 1/2 when all is well. Add no PodDisruptionBudget: it would count the
# standby as missing, and never let the active pod's machine be drained.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: onceq
  labels: {app.kubernetes.io/name: onceq}
spec:
  replicas: 2
  serviceName: onceq-pods
  # By default, a pod is made only once the one before it is Ready.
  podManagementPolicy: Parallel
  # A rolling update would wait for ever for the new standby to be Ready. Delete the standby, and then the active pod.
  updateStrategy: {type: OnDelete}
  selector:
    matchLabels: {app.kubernetes.io/name: onceq}
  template:
    metadata:
      labels: {app.kubernetes.io/name: onceq}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: onceq}
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: topology.kubernetes.io/zone
                labelSelector:
                  matchLabels: {app.kubernetes.io/name: onceq}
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
            - {name: ONCEQ_NODE__KEY_FILE, value: /etc/onceq/secrets/node.key}
            # It is read for each connection, so a new password needs no restart.
            - {name: ONCEQ_FAILOVER__POSTGRES_FILE, value: /etc/onceq/secrets/postgres}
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
          # This is what moves the Services at a takeover, so it is frequent.
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 1
            timeoutSeconds: 2
            failureThreshold: 2
          # A standby passes this, also while the database is away.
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
            - {name: secrets, mountPath: /etc/onceq/secrets, readOnly: true}
      volumes:
        - name: secrets
          secret:
            secretName: onceq
            # 0440, for the group that fsGroup names.
            defaultMode: 288
            items:
              - {key: node.key, path: node.key}
              - {key: postgres, path: postgres}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        # It need not be replicated: a pod with an empty volume loads the store from the database.
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
