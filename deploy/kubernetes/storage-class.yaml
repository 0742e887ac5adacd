# For the NFS CSI driver (csi-driver-nfs), which makes a directory for each volume.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: weft
provisioner: nfs.csi.k8s.io
parameters:
  server: weft.weft.svc.cluster.local
  share: /
reclaimPolicy: Retain
allowVolumeExpansion: true
mountOptions: [nfsvers=4.2, nosuid, nodev]
