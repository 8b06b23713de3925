// Package xmb is the xMB interface of 3GPP TS 29.116 for Files sessions: its
// resources, a [Client] for content providers, and a handler ([NewHandler]) that
// serves them from a [Backend].
//
// Properties whose names start with "x-" are Flutecast extensions. They are left
// out when zero, so a standard peer never sees them unasked.
package xmb

// BasePath is where xMB-C is served.
const BasePath = "/xmb/v1.0"

// Feature is an optional part of xMB, agreed when a service is created (clause 9).
type Feature string

// The features that concern Files sessions.
const (
	FeatureFilePush    Feature = "FilePush"
	FeatureFilePull    Feature = "FilePull"
	FeatureMCExtension Feature = "MCExtension"
	FeatureSaProfile   Feature = "SaProfile"
	FeatureFileRepair  Feature = "FileRepair"
)

const (
	headerRequired = "3gpp-Required-Features"
	headerOptional = "3gpp-Optional-Features"
	headerAccepted = "3gpp-Accepted-Features"
)
