// A flat channel with five heating elements across it, in metres. To mesh it: gmsh -2 channel.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1.2, 0.1};
For k In {1:5}
  Rectangle(1 + k) = {0.14 * k - 0.04, 0, 0, 0.1, 0.1};
EndFor
BooleanFragments{ Surface{1}; Delete; }{ Surface{2:6}; Delete; }

e = 1e-6;
Physical Surface("water") = {7:12};
For k In {1:5}
  Physical Surface(Sprintf("element%g", k)) = {1 + k};
EndFor
Physical Curve("inlet") = Curve In BoundingBox{-e, -e, -e, e, 0.1 + e, e};
Physical Curve("outlet") = Curve In BoundingBox{1.2 - e, -e, -e, 1.2 + e, 0.1 + e, e};
Physical Curve("walls") = {
  Curve In BoundingBox{-e, -e, -e, 1.2 + e, e, e},
  Curve In BoundingBox{-e, 0.1 - e, -e, 1.2 + e, 0.1 + e, e}
};
Mesh.MeshSizeMin = 0.022;
Mesh.MeshSizeMax = 0.022;
