# For clients.
apiVersion: v1
kind: Service
metadata:
  name: fogcache
spec:
  selector: {app.kubernetes.io/name: fogcache, app.kubernetes.io/component: fap}
  ports:
    - {name: http, port: 80, targetPort: public}
---
# For peers. An F-AP becomes ready only once the head has reached it.
apiVersion: v1
kind: Service
metadata:
  name: fogcache-fap
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: fogcache, app.kubernetes.io/component: fap}
  ports:
    - {name: control, port: 9100}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: fogcache-fap
spec:
  replicas: 3
  serviceName: fogcache-fap
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: fogcache, app.kubernetes.io/component: fap}
  template:
    metadata:
      labels: {app.kubernetes.io/name: fogcache, app.kubernetes.io/component: fap}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9100"}
    spec:
      automountServiceAccountToken: false
      # Service links would be FOGCACHE_* variables that are no settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      terminationGracePeriodSeconds: 40
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: fogcache, app.kubernetes.io/component: fap}
      initContainers:
        # A sidecar: it starts before the F-AP, and stops after it.
        - name: store
          image: redis:8.10.1
          restartPolicy: Always
          command: [redis-server, --bind, 127.0.0.1, --dir, /data, --save, "", --appendonly, "yes",
                    --appendfsync, "no", --maxmemory, 1gb]
          resources:
            requests: {cpu: 100m, memory: 1Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      containers:
        - name: fap
          image: fogcache
          command: [fogcache, serve, fap]
          envFrom:
            - configMapRef: {name: fogcache}
          env:
            - name: STORE_PASSWORD
              valueFrom:
                secretKeyRef: {name: fogcache, key: store-password}
            - name: FOGCACHE_REGION_STORE
              value: redis://:$(STORE_PASSWORD)@fogcache-region-store:6379
            - name: FOGCACHE_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: FOGCACHE_URL
              value: http://$(FOGCACHE_NAME).fogcache-fap:8100
            - name: FOGCACHE_CONTROL_URL
              value: http://$(FOGCACHE_NAME).fogcache-fap:9100
            - name: FOGCACHE_STORE
              value: redis://127.0.0.1:6379
          ports:
            - {name: public, containerPort: 8100}
            - {name: control, containerPort: 9100}
          readinessProbe:
            httpGet: {path: /readyz, port: control}
            periodSeconds: 2
            timeoutSeconds: 4
          livenessProbe:
            httpGet: {path: /healthz, port: control}
            initialDelaySeconds: 60
            timeoutSeconds: 5
          # Time for the Service to stop sending clients here.
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: 250m, memory: 768Mi}
          volumeMounts:
            - {name: secrets, mountPath: /secrets, readOnly: true}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: secrets
          secret: {secretName: fogcache}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 4Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: fogcache-fap
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: fogcache, app.kubernetes.io/component: fap}
