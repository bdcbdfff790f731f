description: Tracked keypoints, from DeepLabCut, Lightning Pose, SLEAP, Anipose or ndx-pose.
builder: pose
dims:
  time: {description: "The video's frames. It has no labels unless fs=, timestamps= or the file gives them."}
  individual: {description: Only where the format has that level., required: false}
  keypoint:
  space:
variables:
  position:
    description: NaN where the point was not found.
    dims: [time, ..., keypoint, space]
    dtype: float
  likelihood:
    description: The tool's own score, which in SLEAP can exceed 1.
    dims: [time, ..., keypoint]
    dtype: float
    required: false
coords:
  time: {dims: [time], units: s, required: false}
  fs: {dims: [], min: 0, required: false}
