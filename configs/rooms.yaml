# Needs no data and no download: a small network learns depth from the poses of rendered rooms.
#   simsync-train fit --config configs/rooms.yaml
model:
  depth: timm:resnet10t
  pretrained: false
  resolution: 96
  freeze_encoder: false
  pose_weight: 1.0
  learning_rate: 0.002
  encoder_learning_rate: 0.001
data:
  train: [room:0, room:1, room:2, room:3]
  val: [room:100]
  test: [room:101]
  predict: [room:101]
  clip_length: 4
trainer:
  default_root_dir: runs/rooms
  max_steps: 200
