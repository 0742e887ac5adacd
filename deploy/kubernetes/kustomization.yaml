# Three metadata servers and three data servers. docs/deployment.md says how to make the Secret.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: weft
resources:
  - mds.yaml
  - ds.yaml
  - storage-class.yaml
images:
  # The image that you built and pushed.
  - name: weft
    newName: registry.example.com/weft
    newTag: 0.1.0
configMapGenerator:
  # Any flag can be set here, as its variable.
  - name: weft
    literals:
      # The networks of your nodes and pods. Whoever is in them can act as any user.
      - WEFT_ALLOW=10.0.0.0/8
      - WEFT_LOG_FORMAT=json
      - WEFT_SECRET_FILE=/secret/secret
      - WEFT_MDS=weft-mds-0.weft-mds,weft-mds-1.weft-mds,weft-mds-2.weft-mds
      - WEFT_PEERS=weft-mds-0.weft-mds,weft-mds-1.weft-mds,weft-mds-2.weft-mds
