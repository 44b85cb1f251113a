// The README's plate. To mesh it again: gmsh -2 plate.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1, 0.2};
Disk(2) = {1.3, 0.5, 0, 0.25};
BooleanFragments{Surface{1}; Delete;}{Surface{2}; Delete;}
Physical Surface("sensor") = {2};
Physical Surface("plate") = {3};
Physical Curve("rim") = CombinedBoundary{Surface{:};};
Mesh.MeshSizeMax = 0.06;
