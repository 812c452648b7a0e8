# Learn depth from videos with neither poses nor intrinsics. Each clip is adjusted, and its matches
# are triangulated from the adjusted poses. The depth has no unit.
#   simsync-train fit --config configs/video.yaml --data.train '[a.mp4, ...]' --data.val '[b.mp4]'
model:
  depth: timm:resnet18.a1_in1k
  resolution: 160
  freeze_encoder: true
  adjust: true
  triangulation_weight: 1.0
  pose_weight: 0.0
  learning_rate: 0.004
  feature_dropout: 0.5
data:
  clip_length: 5
  frame_steps: [1, 2]
  mirror: true
  batch_size: 1
trainer:
  default_root_dir: runs/video
  max_steps: 400
  val_check_interval: 100
  check_val_every_n_epoch: null
