steps: {back: {compose: ../composition.yaml}}
