"""What spike sorters, imaging and pose pipelines, and task controllers write."""
