% Writes the octave-* files: the network and opinions of write.R.
E = [1 2 0.5; 1 3 2; 2 4 1; 3 4 3; 4 5 1.5; 5 1 1];
A = full(sparse(E(:, 1), E(:, 2), E(:, 3)));
x = [-1 0.25 0.5 1 -0.5];
save -ascii octave-edges.txt E
save -ascii octave-matrix.txt A
save -ascii octave-opinions.txt x
csvwrite("octave-edges.csv", E);
csvwrite("octave-matrix.csv", A);
csvwrite("octave-opinions.csv", [(1:5)' x']);
