version: 2.1

jobs:
  test:
    docker:
      - image: python:3.11-bookworm
    resource_class: large
    steps:
      - checkout
      - restore_cache:
          key: pip-{{ checksum "constraints.txt" }}
      - run:
          name: Lint and test
          command: bash .ci/run
          no_output_timeout: 30m
      - save_cache:
          key: pip-{{ checksum "constraints.txt" }}
          paths:
            - ~/.cache/pip

  image:
    machine:
      image: ubuntu-2404:current
    steps:
      - checkout
      - run:
          name: Build the image
          command: |
            version=$(sed -n 's/^__version__ = "\(.*\)"/\1/p' bids_qmri/__init__.py)
            docker build --tag bids_qmri:ci --build-arg IMAGE_TAG=bids_qmri:ci \
              --build-arg "VERSION=$version" --build-arg "REVISION=$CIRCLE_SHA1" .
      - run:
          name: Run the demo and both levels offline and read-only, compare the list of outputs, and validate them
          command: container/check.sh bids_qmri:ci docker

workflows:
  check:
    jobs:
      - test
      - image
