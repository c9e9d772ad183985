# Runs dpillar on every node, and gives the node's pods a subnet. See docs/guide/routes.md.
#
# Each node needs the standard CNI plugins, the kernel module br_netfilter, a rule that masquerades
# what leaves the fabric, the fabric's key as /etc/dpillar/keys/fabric.key, and its own
# /etc/dpillar/dpillar.yaml with:
#   auth: { key_files: [keys/fabric.key] }
#   announce: { accept: [10.244.0.0/16], table: main }
# Build the image from the Dockerfile, and put its name in the two places below.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: dpillar
  namespace: kube-system
  labels:
    app.kubernetes.io/name: dpillar
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: dpillar
  # The nodes forward each other's traffic, so they restart one at a time.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 1
  minReadySeconds: 5
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dpillar
    spec:
      hostNetwork: true
      priorityClassName: system-node-critical
      automountServiceAccountToken: false
      nodeSelector:
        kubernetes.io/os: linux
      # A node is not ready until it has a network, and is a router whatever its taints.
      tolerations:
        - operator: Exists
      initContainers:
        - name: cni
          image: dpillar
          imagePullPolicy: IfNotPresent
          args: [cni, --pool, 10.244.0.0/16, --out, /etc/cni/net.d/10-dpillar.conflist]
          securityContext:
            readOnlyRootFilesystem: true
          volumeMounts:
            - { name: config, mountPath: /etc/dpillar, readOnly: true }
            - { name: cni, mountPath: /etc/cni/net.d }
      containers:
        - name: dpillar
          image: dpillar
          imagePullPolicy: IfNotPresent
          args: [run]
          # Not every runtime lets another container open /dev/net/tun. The daemon itself gives up
          # all capabilities but NET_RAW and NET_ADMIN as it starts.
          securityContext:
            privileged: true
            readOnlyRootFilesystem: true
          readinessProbe:
            exec:
              command: [dpillar, status, --check, ready]
            periodSeconds: 5
            timeoutSeconds: 5
          # A CPU limit would hold up the hellos, and other nodes' packets.
          resources:
            requests: { cpu: 250m, memory: 64Mi }
          volumeMounts:
            - { name: config, mountPath: /etc/dpillar, readOnly: true }
            - { name: run, mountPath: /run/dpillar }
            - { name: state, mountPath: /var/lib/dpillar }
            - { name: tun, mountPath: /dev/net/tun }
      volumes:
        - name: config
          hostPath: { path: /etc/dpillar, type: Directory }
        - name: cni
          hostPath: { path: /etc/cni/net.d, type: DirectoryOrCreate }
        - name: run
          hostPath: { path: /run/dpillar, type: DirectoryOrCreate }
        - name: state
          hostPath: { path: /var/lib/dpillar, type: DirectoryOrCreate }
        - name: tun
          hostPath: { path: /dev/net/tun, type: CharDevice }
