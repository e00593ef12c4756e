apiVersion: v1
kind: Service
metadata: { name: nats }
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: nats }
  ports:
    - { name: client, port: 4222 }
    - { name: cluster, port: 6222 }
    - { name: mqtt, port: 1883 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: nats }
spec:
  maxUnavailable: 1
  selector: { matchLabels: { app: nats } }
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: nats }
spec:
  serviceName: nats
  replicas: 3
  podManagementPolicy: Parallel
  selector: { matchLabels: { app: nats } }
  template:
    metadata: { labels: { app: nats } }
    spec:
      securityContext: { runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001 }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: { matchLabels: { app: nats } }
      containers:
        - name: nats
          image: nats:2.12
          args: [--config, /etc/nats/nats.conf, --http_port, "8222"]
          env:
            - { name: NATS_PASSWORD, valueFrom: { secretKeyRef: { name: nats, key: password } } }
            - { name: SERVER_NAME, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: CLIENT_LISTEN, value: "0.0.0.0:4222" }
            - { name: CLUSTER_LISTEN, value: "0.0.0.0:6222" }
            - { name: MQTT_LISTEN, value: "0.0.0.0:1883" }
            - { name: STORE_DIR, value: '"/data"' }
            - { name: ROUTE_0, value: "nats://route:$(NATS_PASSWORD)@nats-0.nats:6222" }
            - { name: ROUTE_1, value: "nats://route:$(NATS_PASSWORD)@nats-1.nats:6222" }
            - { name: ROUTE_2, value: "nats://route:$(NATS_PASSWORD)@nats-2.nats:6222" }
          readinessProbe: { httpGet: { path: "/healthz?js-server-only=true", port: 8222 } }
          securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
          volumeMounts:
            - { name: config, mountPath: /etc/nats }
            - { name: data, mountPath: /data }
      volumes:
        - { name: config, configMap: { name: nats } }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec: { accessModes: [ReadWriteOnce], resources: { requests: { storage: 20Gi } } }
