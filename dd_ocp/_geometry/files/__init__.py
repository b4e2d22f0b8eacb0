"""From a Gmsh or XDMF file to a distributed mesh."""
