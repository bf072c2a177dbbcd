<?xml version="1.0"?>
<!-- A seven-joint arm of our own, 20 kg and 0.89 m from shoulder to tool, upright when every angle is zero.
     Each link has the inertia of a solid cylinder. The z axis of the frame "tool" points out of the flange. -->
<robot name="arm">
  <mujoco><compiler discardvisual="false" fusestatic="false"/></mujoco>
  <material name="shell"><color rgba="0.88 0.89 0.91 1"/></material>
  <material name="motor"><color rgba="0.13 0.45 0.7 1"/></material>
  <material name="steel"><color rgba="0.25 0.27 0.3 1"/></material>

  <link name="base">
    <inertial>
      <origin xyz="0 0 0.06"/><mass value="4"/>
      <inertia ixx="0.0129" iyy="0.0129" izz="0.0162" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 0.06"/><geometry><cylinder radius="0.09" length="0.12"/></geometry><material name="steel"/></visual>
    <!-- Short of the shoulder, because MuJoCo lets a link collide with a parent that is fixed to the world. -->
    <collision><origin xyz="0 0 0.055"/><geometry><cylinder radius="0.09" length="0.11"/></geometry></collision>
  </link>

  <joint name="shoulder_pan" type="revolute">
    <parent link="base"/><child link="shoulder"/><origin xyz="0 0 0.12"/><axis xyz="0 0 1"/>
    <limit lower="-2.9" upper="2.9" effort="100" velocity="2"/><dynamics damping="1"/>
  </joint>
  <link name="shoulder">
    <inertial>
      <origin xyz="0 0 0.11"/><mass value="3.5"/>
      <inertia ixx="0.0173" iyy="0.0173" izz="0.0063" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 0.11"/><geometry><cylinder radius="0.06" length="0.22"/></geometry><material name="shell"/></visual>
    <visual><origin xyz="0 0 0.22"/><geometry><sphere radius="0.075"/></geometry><material name="motor"/></visual>
    <visual><origin xyz="0 0 0.01"/><geometry><cylinder radius="0.063" length="0.02"/></geometry><material name="motor"/></visual>
    <collision><origin xyz="0 0 0.11"/><geometry><cylinder radius="0.06" length="0.22"/></geometry></collision>
    <collision><origin xyz="0 0 0.22"/><geometry><sphere radius="0.075"/></geometry></collision>
  </link>

  <joint name="shoulder_lift" type="revolute">
    <parent link="shoulder"/><child link="upper_arm"/><origin xyz="0 0 0.22"/><axis xyz="0 1 0"/>
    <limit lower="-2" upper="2" effort="100" velocity="2"/><dynamics damping="1"/>
  </joint>
  <link name="upper_arm">
    <inertial>
      <origin xyz="0 0 0.1"/><mass value="3.5"/>
      <inertia ixx="0.0143" iyy="0.0143" izz="0.00529" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 0.1"/><geometry><cylinder radius="0.055" length="0.2"/></geometry><material name="shell"/></visual>
    <collision><origin xyz="0 0 0.1"/><geometry><cylinder radius="0.055" length="0.2"/></geometry></collision>
  </link>

  <joint name="arm_roll" type="revolute">
    <parent link="upper_arm"/><child link="elbow_housing"/><origin xyz="0 0 0.2"/><axis xyz="0 0 1"/>
    <limit lower="-2.9" upper="2.9" effort="60" velocity="2"/><dynamics damping="0.8"/>
  </joint>
  <link name="elbow_housing">
    <inertial>
      <origin xyz="0 0 0.1"/><mass value="3"/>
      <inertia ixx="0.0119" iyy="0.0119" izz="0.00375" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 0.1"/><geometry><cylinder radius="0.05" length="0.2"/></geometry><material name="shell"/></visual>
    <visual><origin xyz="0 0 0.2"/><geometry><sphere radius="0.062"/></geometry><material name="motor"/></visual>
    <visual><origin xyz="0 0 0.01"/><geometry><cylinder radius="0.053" length="0.02"/></geometry><material name="motor"/></visual>
    <collision><origin xyz="0 0 0.1"/><geometry><cylinder radius="0.05" length="0.2"/></geometry></collision>
    <collision><origin xyz="0 0 0.2"/><geometry><sphere radius="0.062"/></geometry></collision>
  </link>

  <joint name="elbow" type="revolute">
    <parent link="elbow_housing"/><child link="forearm"/><origin xyz="0 0 0.2"/><axis xyz="0 1 0"/>
    <limit lower="-2.4" upper="2.4" effort="60" velocity="2"/><dynamics damping="0.8"/>
  </joint>
  <link name="forearm">
    <inertial>
      <origin xyz="0 0 0.095"/><mass value="2.5"/>
      <inertia ixx="0.00879" iyy="0.00879" izz="0.00253" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 0.095"/><geometry><cylinder radius="0.045" length="0.19"/></geometry><material name="shell"/></visual>
    <collision><origin xyz="0 0 0.095"/><geometry><cylinder radius="0.045" length="0.19"/></geometry></collision>
  </link>

  <joint name="forearm_roll" type="revolute">
    <parent link="forearm"/><child link="wrist_housing"/><origin xyz="0 0 0.19"/><axis xyz="0 0 1"/>
    <limit lower="-2.9" upper="2.9" effort="20" velocity="2.5"/><dynamics damping="0.3"/>
  </joint>
  <link name="wrist_housing">
    <inertial>
      <origin xyz="0 0 0.095"/><mass value="1.8"/>
      <inertia ixx="0.00614" iyy="0.00614" izz="0.00144" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 0.095"/><geometry><cylinder radius="0.04" length="0.19"/></geometry><material name="shell"/></visual>
    <visual><origin xyz="0 0 0.19"/><geometry><sphere radius="0.05"/></geometry><material name="motor"/></visual>
    <visual><origin xyz="0 0 0.01"/><geometry><cylinder radius="0.043" length="0.02"/></geometry><material name="motor"/></visual>
    <collision><origin xyz="0 0 0.095"/><geometry><cylinder radius="0.04" length="0.19"/></geometry></collision>
    <collision><origin xyz="0 0 0.19"/><geometry><sphere radius="0.05"/></geometry></collision>
  </link>

  <joint name="wrist_pitch" type="revolute">
    <parent link="wrist_housing"/><child link="wrist"/><origin xyz="0 0 0.19"/><axis xyz="0 1 0"/>
    <limit lower="-2" upper="2" effort="20" velocity="2.5"/><dynamics damping="0.3"/>
  </joint>
  <link name="wrist">
    <inertial>
      <origin xyz="0 0 0.045"/><mass value="1.1"/>
      <inertia ixx="0.00108" iyy="0.00108" izz="0.000674" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 0.045"/><geometry><cylinder radius="0.035" length="0.09"/></geometry><material name="shell"/></visual>
    <collision><origin xyz="0 0 0.045"/><geometry><cylinder radius="0.035" length="0.09"/></geometry></collision>
  </link>

  <joint name="wrist_roll" type="revolute">
    <parent link="wrist"/><child link="flange"/><origin xyz="0 0 0.09"/><axis xyz="0 0 1"/>
    <limit lower="-3" upper="3" effort="10" velocity="3"/><dynamics damping="0.1"/>
  </joint>
  <link name="flange">
    <inertial>
      <origin xyz="0 0 0.01"/><mass value="0.6"/>
      <inertia ixx="0.000395" iyy="0.000395" izz="0.00075" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 0.01"/><geometry><cylinder radius="0.05" length="0.02"/></geometry><material name="steel"/></visual>
    <visual><origin xyz="0.045 0 0.01"/><geometry><box size="0.02 0.012 0.016"/></geometry><material name="motor"/></visual>
    <collision><origin xyz="0 0 0.01"/><geometry><cylinder radius="0.05" length="0.02"/></geometry></collision>
  </link>

  <joint name="tool_mount" type="fixed"><parent link="flange"/><child link="tool"/><origin xyz="0 0 0.02"/></joint>
  <link name="tool"/>
</robot>
