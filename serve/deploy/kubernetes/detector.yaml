# A detector for outsiders. It signs its results, and asks the server for the model's view.
# The access file says who may call it, and who gets more than verdicts.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: wepa-detector
spec:
  replicas: 2
  selector:
    matchLabels: {app: wepa-detector}
  template:
    metadata:
      labels: {app: wepa-detector}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # or Kubernetes would set WEPA_ and VLLM_ variables of its own
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: wepa-detector
          image: wepa-detector:0.3.0  # as you tagged and pushed it
          args:
            - --tokenizer=HuggingFaceTB/SmolLM2-135M-Instruct
            - --model-url=http://wepa-server:8000
            - --access-file=/run/secrets/wepa-detector/access.json
            - --signing-key=/run/secrets/wepa-detector/signing.pem
            - --detector-name=Acme Ltd  # who signs: put in your own name
          env:
            - name: WEPA_MODEL_API_KEY
              valueFrom:
                secretKeyRef: {name: wepa-api-keys, key: server}
            - {name: WEPA_DETECT_THREADS, value: "2"}
          ports:
            - {name: http, containerPort: 8000}
          resources:
            requests: {cpu: 2, memory: 2Gi}
            limits: {memory: 6Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          lifecycle:
            preStop:  # so that the Service has stopped sending calls here
              exec: {command: [sleep, "5"]}
          startupProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 10
            failureThreshold: 30
          readinessProbe:
            httpGet: {path: /health, port: http}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /health, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          volumeMounts:
            # The whole folder: a file that is mounted by subPath is never updated.
            - {name: keys, mountPath: /run/secrets/wepa, readOnly: true}
            - {name: detector, mountPath: /run/secrets/wepa-detector, readOnly: true}
            - {name: cache, mountPath: /cache}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: keys
          secret: {secretName: wepa-keys, defaultMode: 288}  # 0440
        - name: detector
          secret: {secretName: wepa-detector, defaultMode: 288}
        - {name: cache, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: wepa-detector
spec:
  selector: {app: wepa-detector}
  ports:
    - {name: http, port: 8000, targetPort: http}
