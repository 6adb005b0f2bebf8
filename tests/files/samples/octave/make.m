% Writes the samples beside it: octave make.m
save_header_format_string("# Created by Octave");
note = "abc";
accent = "Küche";
lines = "one\n# name: K\n# type: scalar\n5";
options.K = 7;
options.cells = {1, "two", [3 4]};
options.more.B = 8;
list = {options, sparse(2, 2)};
none = {};
pair = struct("C", {1, 2});
chosen = sparse(logical([1 0; 0 1]));
M = eye(3);
K = sparse([2 -1 0; -1 2 -1; 0 -1 2]);
B = [1 0; 0 0; 0 2];
C = int8([0 1 0]);
D = sparse(1, 2);
mask = [true false; false false];
flag = true;
step = single(0.5);
times = 0:0.25:1;
cube = reshape(1:12, 2, 3, 2);
z = [1i 2];
save -v6 v6.mat
save -v7 v7.mat
save -v4 v4.mat note K B step
gain = 2;
handle = @(t) gain * t;
swap = eye(3)(:, [2 3 1]);
last = 9;
save text.mat
