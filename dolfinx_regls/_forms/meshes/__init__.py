"""Several meshes in one problem: submeshes through entity maps, and others through points."""
