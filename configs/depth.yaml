# Start a head on a pretrained encoder, from recordings that have depth maps.
#   simsync-train fit --config configs/depth.yaml --data.train '[RECORDING, ...]'
model:
  depth: timm:resnet18.a1_in1k
  resolution: 192
  freeze_encoder: true
  pose_weight: 0.0
  depth_weight: 1.0
  learning_rate: 0.003
data:
  clip_length: 1
  mirror: true
  batch_size: 8
trainer:
  default_root_dir: runs/depth
  max_steps: 400
