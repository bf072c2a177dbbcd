<mujoco model="tower">
  <!-- Five boxes drop into a tower. The ball waits a long way off, for someone to give it a speed. -->
  <option timestep="0.004"/>
  <default><geom type="box" size="0.06 0.06 0.05" friction="0.4" density="500"/></default>
  <worldbody>
    <geom name="floor" type="plane" size="0 0 1" rgba="0.85 0.85 0.85 1"/>
    <body name="box1" pos="0 0 0.06"><freejoint name="box1"/><geom name="box1" rgba="0.27 0.45 0.72 1"/></body>
    <body name="box2" pos="0.012 0.005 0.175" euler="0 0 12"><freejoint name="box2"/><geom name="box2" rgba="0.3 0.62 0.62 1"/></body>
    <body name="box3" pos="-0.005 0.012 0.29" euler="0 0 -20"><freejoint name="box3"/><geom name="box3" rgba="0.5 0.7 0.35 1"/></body>
    <body name="box4" pos="0.015 -0.006 0.405" euler="0 0 35"><freejoint name="box4"/><geom name="box4" rgba="0.93 0.75 0.25 1"/></body>
    <body name="box5" pos="0.002 0.004 0.52" euler="0 0 5"><freejoint name="box5"/><geom name="box5" rgba="0.92 0.5 0.2 1"/></body>
    <body name="ball" pos="-0.7 0.02 0.07"><freejoint name="ball"/><geom name="ball" type="sphere" size="0.07" mass="2" rgba="0.4 0.4 0.45 1"/></body>
  </worldbody>
</mujoco>
