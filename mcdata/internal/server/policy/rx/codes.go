package rx

import "example.com/flutecast/internal/diameter"

const (
	application = 16777236
	vendorETSI  = 13019
	features    = 1<<0 | 1<<1 | 1<<4 // Rel8, Rel9 and Rel10 (5.4.1)

	commandReAuth             = 258
	commandAA                 = 265
	commandAbortSession       = 274
	commandSessionTermination = 275
)

// The attributes of 5.3 and 5.4.
var (
	framedIPAddress           = diameter.Attribute{Name: "Framed-IP-Address", Code: 8}
	calledStationID           = diameter.Attribute{Name: "Called-Station-Id", Code: 30}
	framedIPv6Prefix          = diameter.Attribute{Name: "Framed-IPv6-Prefix", Code: 97}
	reservationPriority       = diameter.Attribute{Name: "Reservation-Priority", Code: 458, Vendor: vendorETSI, Optional: true}
	abortCause                = diameter.TGPP("Abort-Cause", 500)
	afApplicationIdentifier   = diameter.TGPP("AF-Application-Identifier", 504)
	flowDescription           = diameter.TGPP("Flow-Description", 507)
	flowNumber                = diameter.TGPP("Flow-Number", 509)
	flowStatus                = diameter.TGPP("Flow-Status", 511)
	specificAction            = diameter.TGPP("Specific-Action", 513)
	maxRequestedBandwidthDL   = diameter.TGPP("Max-Requested-Bandwidth-DL", 515)
	maxRequestedBandwidthUL   = diameter.TGPP("Max-Requested-Bandwidth-UL", 516)
	mediaComponentDescription = diameter.TGPP("Media-Component-Description", 517)
	mediaComponentNumber      = diameter.TGPP("Media-Component-Number", 518)
	mediaSubComponent         = diameter.TGPP("Media-Sub-Component", 519)
	mediaType                 = diameter.TGPP("Media-Type", 520)
	rxRequestType             = diameter.Attribute{Name: "Rx-Request-Type", Code: 533, Vendor: diameter.Vendor3GPP, Optional: true}
)

// Their values.
const (
	mediaData      = 2 // Media-Type
	flowEnabled    = 2 // Flow-Status
	initialRequest = 0 // Rx-Request-Type
	logout         = 1 // Termination-Cause

	lossOfBearer     = 2 // Specific-Action
	releaseOfBearer  = 4
	failedAllocation = 9
)

// What the user is told of a Specific-Action, an Abort-Cause, and a result code (5.5).
var (
	losses = map[uint32]string{
		lossOfBearer:     "the bearer was lost",
		releaseOfBearer:  "the bearer was released",
		failedAllocation: "the bearer could not be allocated",
	}
	aborts = map[uint32]string{
		0: "the bearer was released",
		1: "the policy server is overloaded",
		2: "the bearer's resources are not enough",
	}
	reasons = map[uint32]string{
		3002: "the request reached no policy server",
		3003: "the realm is not served",
		3004: "the policy server is too busy",
		4261: "the service is not authorised at present",
		5003: "the server is not authorised",
		5061: "the service information is not valid",
		5062: "the flow's filter is not accepted",
		5063: "the service is not authorised",
		5065: "it has no session for the device's address",
	}
)
