steps: {}
---
steps: {}
