// A cut through a mould's half, in metres. To mesh it: gmsh -2 mould.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.30, 0.12};
Rectangle(2) = {0.09, 0.095, 0, 0.12, 0.025};
For k In {1:6}
  Disk(2 + k) = {0.05 * k - 0.025, 0.05, 0, 0.008};
EndFor
BooleanFragments{ Surface{1}; Delete; }{ Surface{2:8}; Delete; }

e = 1e-6;
Physical Surface("block") = {9};
Physical Surface("insert") = {2};
Physical Surface("heaters") = {3:8};
For k In {1:6}
  Physical Surface(Sprintf("heater%g", k)) = {2 + k};
EndFor
Physical Curve("platen") = Curve In BoundingBox{-e, -e, -e, 0.3 + e, e, e};
Physical Curve("air") = {
  Curve In BoundingBox{-e, -e, -e, e, 0.12 + e, e},
  Curve In BoundingBox{0.3 - e, -e, -e, 0.3 + e, 0.12 + e, e},
  Curve In BoundingBox{-e, 0.12 - e, -e, 0.3 + e, 0.12 + e, e}
};
Mesh.MeshSizeMax = 0.0125;
