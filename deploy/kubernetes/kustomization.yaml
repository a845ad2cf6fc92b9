# A region of three F-APs. docs/kubernetes.md says what to set, and what has not been tested.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - region-store.yaml
  - faps.yaml
  - learning.yaml
  - network-policy.yaml
images:
  - name: fogcache
    newTag: local
configMapGenerator:
  - name: fogcache
    literals:
      - FOGCACHE_ORIGIN=https://www.example.org
      - FOGCACHE_CAPACITY=1GiB
      - FOGCACHE_PREDICTOR=http://fogcache-predictor:9100
      - FOGCACHE_TOKEN_FILE=/secrets/token
      - FOGCACHE_USER_KEY_FILE=/secrets/user-key
