"""How a joined site finds its neighbours, and proves to them who it is."""
