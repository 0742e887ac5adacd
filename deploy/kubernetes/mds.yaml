apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: weft-mds
spec:
  replicas: 3
  serviceName: weft-mds
  # None is ready until the others run.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: {app.kubernetes.io/name: weft, app.kubernetes.io/component: mds}
  template:
    metadata:
      labels: {app.kubernetes.io/name: weft, app.kubernetes.io/component: mds}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9049"}
    spec:
      automountServiceAccountToken: false
      # Their variables would start with WEFT_, like the server's own.
      enableServiceLinks: false
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: weft, app.kubernetes.io/component: mds}
      securityContext:
        runAsNonRoot: true
        fsGroup: 2049
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: mds
          image: weft
          args: [mds, "--advertise=$(POD).weft-mds"]
          env:
            - {name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          envFrom:
            - configMapRef: {name: weft}
          ports:
            - {name: nfs, containerPort: 2049}
            - {name: grpc, containerPort: 7049}
            - {name: http, containerPort: 9049}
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
          requests: {storage: 10Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: weft-mds
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: weft, app.kubernetes.io/component: mds}
---
# Gives each server its name, which its peers need before it is ready.
apiVersion: v1
kind: Service
metadata:
  name: weft-mds
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: weft, app.kubernetes.io/component: mds}
  ports:
    - {name: grpc, port: 7049}
---
# What clients mount. A follower relays to the leader, so any ready server will do.
apiVersion: v1
kind: Service
metadata:
  name: weft
spec:
  selector: {app.kubernetes.io/name: weft, app.kubernetes.io/component: mds}
  ports:
    - {name: nfs, port: 2049}
    - {name: grpc, port: 7049}
    - {name: http, port: 9049}
