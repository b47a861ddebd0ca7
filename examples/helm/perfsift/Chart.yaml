apiVersion: v2
name: perfsift
description: Finds the function that got slower in production, and the commit that did it
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
