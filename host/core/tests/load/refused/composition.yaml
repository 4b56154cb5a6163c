steps:
  lost: {compose: ./nowhere.yaml}
  again: {compose: ./parts/again.yaml}
  locked:
    compose: parts/locked.yaml
    with: {amont: 5, currency: 978}
  malformed: {spawn: parts/malformed.yaml}
