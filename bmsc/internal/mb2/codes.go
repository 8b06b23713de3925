package mb2

import "example.com/flutecast/internal/diameter"

const (
	application         = 16777335
	commandAction       = 8388662 // GAR and GAA
	commandNotification = 8388663 // GNR and GNA
	noStateMaintained   = 1       // Auth-Session-State

	featureHeartbeat = 1 << 0
	featureCellList  = 1 << 1
)

// The attributes of 6.4, and those that 6.5 takes from TS 29.061, 29.212 and 29.214.
var (
	maxRequestedBandwidthDL     = diameter.TGPP("Max-Requested-Bandwidth-DL", 515)
	tmgiAVP                     = diameter.TGPP("TMGI", 900)
	startStopIndication         = diameter.TGPP("MBMS-StartStop-Indication", 902)
	serviceArea                 = diameter.TGPP("MBMS-Service-Area", 903)
	sessionDuration             = diameter.TGPP("MBMS-Session-Duration", 904)
	flowIdentifier              = diameter.TGPP("MBMS-Flow-Identifier", 920)
	restartCounter              = diameter.Attribute{Name: "Restart-Counter", Code: 932, Vendor: diameter.Vendor3GPP, Optional: true}
	cellList                    = diameter.Attribute{Name: "MBMS-Cell-List", Code: 934, Vendor: diameter.Vendor3GPP, Optional: true}
	qosInformation              = diameter.TGPP("QoS-Information", 1016)
	guaranteedBitrateDL         = diameter.TGPP("Guaranteed-Bitrate-DL", 1025)
	qosClassIdentifier          = diameter.TGPP("QoS-Class-Identifier", 1028)
	allocationRetentionPriority = diameter.TGPP("Allocation-Retention-Priority", 1034)
	priorityLevel               = diameter.TGPP("Priority-Level", 1046)
	preemptionCapability        = diameter.TGPP("Pre-emption-Capability", 1047)
	preemptionVulnerability     = diameter.TGPP("Pre-emption-Vulnerability", 1048)

	bmscAddress              = diameter.TGPP("BMSC-Address", 3500)
	bmscPort                 = diameter.TGPP("BMSC-Port", 3501)
	bearerEvent              = diameter.TGPP("MBMS-Bearer-Event", 3502)
	bearerEventNotification  = diameter.TGPP("MBMS-Bearer-Event-Notification", 3503)
	bearerRequestAVP         = diameter.TGPP("MBMS-Bearer-Request", 3504)
	bearerResponse           = diameter.TGPP("MBMS-Bearer-Response", 3505)
	bearerResult             = diameter.TGPP("MBMS-Bearer-Result", 3506)
	startTime                = diameter.TGPP("MBMS-Start-Time", 3507)
	tmgiAllocationRequest    = diameter.TGPP("TMGI-Allocation-Request", 3509)
	tmgiAllocationResponse   = diameter.TGPP("TMGI-Allocation-Response", 3510)
	tmgiAllocationResult     = diameter.TGPP("TMGI-Allocation-Result", 3511)
	tmgiDeallocationRequest  = diameter.TGPP("TMGI-Deallocation-Request", 3512)
	tmgiDeallocationResponse = diameter.TGPP("TMGI-Deallocation-Response", 3513)
	tmgiDeallocationResult   = diameter.TGPP("TMGI-Deallocation-Result", 3514)
	tmgiExpiry               = diameter.TGPP("TMGI-Expiry", 3515)
	tmgiNumber               = diameter.TGPP("TMGI-Number", 3516)
	mb2uSecurity             = diameter.TGPP("MB2U-Security", 3517)
)

// MBMS-StartStop-Indication.
const (
	indicationStart = iota
	indicationStop
	indicationUpdate
)

// MBMS-Bearer-Event (6.4.4).
const (
	eventTerminated = 1 << 0
	eventActivated  = 1 << 1
)

// The bits of MBMS-Bearer-Result (6.4.8). TMGI-Allocation-Result (6.4.13) has the same
// first four, and TMGI-Deallocation-Result (6.4.16) the same first two.
const (
	success           = 1 << 0
	unauthorized      = 1 << 1
	resourcesExceeded = 1 << 2
	unknownTMGI       = 1 << 3
	tmgiNotInUse      = 1 << 4
	overlappingArea   = 1 << 5
	unknownFlow       = 1 << 6
	qosRejected       = 1 << 7
	badStartTime      = 1 << 10
	badCombination    = 1 << 11
	systemError       = 1 << 12
	activationOngoing = 1 << 13

	tooManyTMGIs        = 1 << 4 // allocation
	unknownToDeallocate = 1 << 2
)
