# Anyone may reach the public port. Only the region, and pods labelled for it, reach the rest.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: fogcache
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: fogcache}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 8100}]
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: fogcache}
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {fogcache-control: allowed}
      ports: [{port: 9100}]
