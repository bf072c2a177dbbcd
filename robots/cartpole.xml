<!-- A pole on a cart, with dry friction in both joints. The pole hangs at angle zero, and is upright at pi. -->
<mujoco model="cartpole">
  <!-- MuJoCo's dry friction creeps unless its no-slip solver is on. robodiff ignores both options. -->
  <option timestep="0.001" noslip_iterations="10"/>
  <default>
    <geom contype="0" conaffinity="0"/>
  </default>
  <worldbody>
    <geom name="floor" type="plane" size="3 3 0.1" rgba="0.85 0.85 0.85 1"/>
    <geom name="rail" type="capsule" fromto="-1.2 0 0.8 1.2 0 0.8" size="0.012" rgba="0.4 0.4 0.45 1"/>
    <body name="cart" pos="0 0 0.8">
      <joint name="cart" type="slide" axis="1 0 0" frictionloss="2"/>
      <geom type="box" size="0.1 0.05 0.04" mass="1" rgba="0.2 0.45 0.8 1"/>
      <body name="pole" pos="0 -0.07 0">
        <joint name="pole" axis="0 1 0" frictionloss="0.01"/>
        <geom type="capsule" fromto="0 0 0 0 0 -0.6" size="0.015" mass="0.3" rgba="0.95 0.6 0.15 1"/>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor name="cart" joint="cart"/>
  </actuator>
</mujoco>
