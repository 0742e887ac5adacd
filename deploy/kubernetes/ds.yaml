apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: weft-ds
spec:
  replicas: 3
  serviceName: weft-ds
  # One may need another to catch up before it is ready.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: {app.kubernetes.io/name: weft, app.kubernetes.io/component: ds}
  template:
    metadata:
      labels: {app.kubernetes.io/name: weft, app.kubernetes.io/component: ds}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9050"}
    spec:
      automountServiceAccountToken: false
      # Their variables would start with WEFT_, like the server's own.
      enableServiceLinks: false
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: weft, app.kubernetes.io/component: ds}
      securityContext:
        runAsNonRoot: true
        fsGroup: 2049
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: ds
          image: weft
          args: [ds, "--advertise=$(POD).$(NAMESPACE).svc"]
          env:
            - {name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
          envFrom:
            - configMapRef: {name: weft}
          ports:
            - {name: nfs, containerPort: 2050}
            - {name: grpc, containerPort: 7050}
            - {name: http, containerPort: 9050}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: {cpu: 500m, memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: secret, mountPath: /secret, readOnly: true}
      volumes:
        - name: secret
          secret: {secretName: weft}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: weft-ds
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: weft, app.kubernetes.io/component: ds}
---
apiVersion: v1
kind: Service
metadata:
  name: weft-ds
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: weft, app.kubernetes.io/component: ds}
  ports:
    - {name: http, port: 9050}
---
# Layouts name data servers by IP address, and a pod's changes. So each replica has a Service of
# its own name, whose address it advertises. Add one for every replica that you add.
apiVersion: v1
kind: Service
metadata:
  name: weft-ds-0
spec:
  publishNotReadyAddresses: true
  selector: {statefulset.kubernetes.io/pod-name: weft-ds-0}
  ports:
    - {name: nfs, port: 2050}
    - {name: grpc, port: 7050}
---
apiVersion: v1
kind: Service
metadata:
  name: weft-ds-1
spec:
  publishNotReadyAddresses: true
  selector: {statefulset.kubernetes.io/pod-name: weft-ds-1}
  ports:
    - {name: nfs, port: 2050}
    - {name: grpc, port: 7050}
---
apiVersion: v1
kind: Service
metadata:
  name: weft-ds-2
spec:
  publishNotReadyAddresses: true
  selector: {statefulset.kubernetes.io/pod-name: weft-ds-2}
  ports:
    - {name: nfs, port: 2050}
    - {name: grpc, port: 7050}
