// Package repair holds the formats of the associated delivery procedures in
// 3GPP TS 26.346 clause 9: file repair queries and answers, reception reports,
// and the description that tells a receiver where and when to send them.
//
// It also has what Flutecast adds: names for the versions of a file, and requests
// for multicast repair.
//
// It opens no connection and reads no clock.
package repair

// Media types.
const (
	ContainerType  = "application/simpleSymbolContainer"
	ProceduresType = "application/mbms-associated-procedure-description+xml"
	ReportType     = "application/mbms-reception-report+xml"
)

// MaxDocument is the largest description or report that is parsed, in bytes.
const MaxDocument = 4 << 20

// namespace holds our additions to the standard's documents.
const namespace = "urn:flutecast:repair:1"
