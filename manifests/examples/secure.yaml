# It needs the Secrets `carts-tls` (tls.crt, tls.key and ca.crt, as from cert-manager) and `shop-redis` (password).
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: carts
spec:
  storage: {size: 2Gi}
  resources:
    limits: {memory: 512Mi}
  tls: {secretName: carts-tls, clientCertificates: Required}
  # Redirections then name *.carts-nodes.NAMESPACE.svc, which a certificate can cover.
  config: {cluster-preferred-endpoint-type: hostname}
  users:
    - name: shop
      passwordSecrets: [{name: shop-redis}]
      commands: [+@all, -@dangerous]
      keys: ["cart:*"]
  networkPolicy:
    clients:
      - podSelector: {matchLabels: {app: shop}}
