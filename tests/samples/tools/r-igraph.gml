Creator "igraph version 1.3.4.9022 Tue Dec 22 03:03:03 2026"
Version 1
graph
[
  directed 1
  node
  [
    id 0
    name "3"
  ]
  node
  [
    id 1
    name "1"
  ]
  node
  [
    id 2
    name "5"
  ]
  node
  [
    id 3
    name "2"
  ]
  node
  [
    id 4
    name "4"
  ]
  edge
  [
    source 1
    target 3
    trust 0.5
  ]
  edge
  [
    source 1
    target 0
    trust 2
  ]
  edge
  [
    source 3
    target 4
    trust 1
  ]
  edge
  [
    source 0
    target 4
    trust 3
  ]
  edge
  [
    source 4
    target 2
    trust 1.5
  ]
  edge
  [
    source 2
    target 1
    trust 1
  ]
]
