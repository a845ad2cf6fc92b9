apiVersion: v1
kind: Service
metadata:
  name: fogcache-region-store
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: fogcache, app.kubernetes.io/component: region-store}
  ports:
    - {name: redis, port: 6379}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: fogcache-region-store
spec:
  serviceName: fogcache-region-store
  selector:
    matchLabels: {app.kubernetes.io/name: fogcache, app.kubernetes.io/component: region-store}
  template:
    metadata:
      labels: {app.kubernetes.io/name: fogcache, app.kubernetes.io/component: region-store}
    spec:
      automountServiceAccountToken: false
      # Service links would be FOGCACHE_* variables that are no settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: redis:8.10.1
          command: [redis-server, --dir, /data, --save, "", --appendonly, "yes", --requirepass, $(STORE_PASSWORD)]
          env:
            - name: STORE_PASSWORD
              valueFrom:
                secretKeyRef: {name: fogcache, key: store-password}
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            tcpSocket: {port: redis}
          resources:
            requests: {cpu: 100m, memory: 512Mi}
          volumeMounts:
            - {name: data, mountPath: /data}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
