# The API of the active pod, which is the only one that is Ready: http://onceq.NAMESPACE:7420
apiVersion: v1
kind: Service
metadata:
  name: onceq
  labels: {app.kubernetes.io/name: onceq}
spec:
  selector: {app.kubernetes.io/name: onceq}
  ports:
    - {name: http, port: 7420, targetPort: http, protocol: TCP}
---
# Where peers dial the active pod. A node that only dials does not need this.
apiVersion: v1
kind: Service
metadata:
  name: onceq-link
  labels: {app.kubernetes.io/name: onceq}
spec:
  type: LoadBalancer
  # The balancer then checks each machine itself, and drops a dead one before Kubernetes has given it up.
  externalTrafficPolicy: Local
  selector: {app.kubernetes.io/name: onceq}
  ports:
    - {name: link, port: 7421, targetPort: link, protocol: UDP}
---
# A name for each pod, in either role: onceq-0.onceq-pods.NAMESPACE and onceq-1.onceq-pods.NAMESPACE.
# They are for Prometheus, and for clients and peers in the cluster that find the active one themselves.
apiVersion: v1
kind: Service
metadata:
  name: onceq-pods
  labels: {app.kubernetes.io/name: onceq}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: onceq}
  ports:
    - {name: http, port: 7420, targetPort: http, protocol: TCP}
    - {name: link, port: 7421, targetPort: link, protocol: UDP}
