"""Pictures of meshes and fields. PyVista and matplotlib are imported only when one is drawn."""
