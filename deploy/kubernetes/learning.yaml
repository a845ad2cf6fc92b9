apiVersion: v1
kind: Service
metadata:
  name: fogcache-predictor
spec:
  selector: {app.kubernetes.io/name: fogcache, app.kubernetes.io/component: predictor}
  ports:
    - {name: control, port: 9100}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: fogcache-predictor
spec:
  # A region has one predictor at a time.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: fogcache, app.kubernetes.io/component: predictor}
  template:
    metadata:
      labels: {app.kubernetes.io/name: fogcache, app.kubernetes.io/component: predictor}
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
      containers:
        - name: predictor
          image: fogcache
          command: [fogcache, serve, predictor]
          envFrom:
            - configMapRef: {name: fogcache}
          env:
            - name: STORE_PASSWORD
              valueFrom:
                secretKeyRef: {name: fogcache, key: store-password}
            - name: FOGCACHE_REGION_STORE
              value: redis://:$(STORE_PASSWORD)@fogcache-region-store:6379
          ports:
            - {name: control, containerPort: 9100}
          readinessProbe:
            httpGet: {path: /readyz, port: control}
            periodSeconds: 2
            timeoutSeconds: 4
          livenessProbe:
            httpGet: {path: /healthz, port: control}
            initialDelaySeconds: 60
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 1Gi}
          volumeMounts:
            - {name: secrets, mountPath: /secrets, readOnly: true}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: secrets
          secret: {secretName: fogcache}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: fogcache-learner
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: fogcache, app.kubernetes.io/component: learner}
  template:
    metadata:
      labels: {app.kubernetes.io/name: fogcache, app.kubernetes.io/component: learner}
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
      containers:
        - name: learner
          image: fogcache
          command: [fogcache, serve, learner]
          envFrom:
            - configMapRef: {name: fogcache}
          env:
            - name: STORE_PASSWORD
              valueFrom:
                secretKeyRef: {name: fogcache, key: store-password}
            - name: FOGCACHE_REGION_STORE
              value: redis://:$(STORE_PASSWORD)@fogcache-region-store:6379
          ports:
            - {name: control, containerPort: 9100}
          readinessProbe:
            httpGet: {path: /readyz, port: control}
            periodSeconds: 2
            timeoutSeconds: 4
          livenessProbe:
            httpGet: {path: /healthz, port: control}
            initialDelaySeconds: 60
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 256Mi}
          volumeMounts:
            - {name: secrets, mountPath: /secrets, readOnly: true}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: secrets
          secret: {secretName: fogcache}
