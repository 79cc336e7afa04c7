function mpc = five_buses
% A made-up grid with a tap, a series capacitor, units and lines out of service, and a dead bus.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  10 3  0 0 0 0 1 1 0 230 1 1.1 0.9;
  20 1 90 0 0 0 1 1 0 230 1 1.1 0.9;  % a load; mpc.bus = [ in a comment ];
  30 2 60 0 0 0 1 1 0 230 1 1.1 0.9;
  40 1 10 0 0 0 1 1 0 230 1 1.1 0.9;
  50 2 30 0 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
  10 0 0 300 -300 1 100 1 600 0;
  30 0 0 300 -300 1 100 1 300 0;
  30 0 0 300 -300 1 100 0 900 0;
  50 0 0 300 -300 1 100 1 300 0;
];
mpc.branch = [
  10 20 0 0.5 0 0 0 0 0 0 1 -360 360;
  10 30 0 0.4 0 0 0 0 1.25 0 1 -360 360;
  20, 30, 0, -2.0, 0, 0, 0, 0, 0, 0, 1, -360, 360; 30 40 0 0.1 0 0 0 0 0 0 0 -360 360;
];
