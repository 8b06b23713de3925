// Package announce reads and writes MBMS service announcements (3GPP TS 26.346
// clauses 7.3 and 11, annex L): the SDP of a FLUTE session, and the bundle that
// joins it to a user service description, a schedule and repair procedures.
//
// It opens no connection and reads no clock.
package announce

import (
	"net/netip"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute/repair"
)

// Limits of Parse.
const (
	MaxSize     = 16 << 20 // bytes, also after decompression
	MaxSessions = 4096     // in all services together
)

// Features that a service may require of a receiver (clause 11.9).
const (
	FeatureProfile1a = 22 // announced on a FLUTE session of its own
	FeatureProfile1c = 26 // the provider hands the bundle to the receivers
)

// Service is a user service and the sessions that deliver it.
type Service struct {
	ID        string    // a URI
	Class     string    // a URI, by which an application finds its services
	Names     []Name    // for people
	Languages []string  // of the content, as tags such as en-GB
	Features  []int     // Marshal writes FeatureProfile1c if there are none
	Sessions  []Session // at least one

	// Version rises with each change; Marshal writes 0 as 1. A zero time is no limit.
	Version               int
	ValidFrom, ValidUntil time.Time // of the announcement itself
}

// Name is a service's name in one language.
type Name struct {
	Lang string `xml:"lang,attr,omitempty"` // a language tag; may be empty
	Text string `xml:",chardata"`           // the name
}

// Session is one FLUTE channel.
type Session struct {
	Name        string            // the SDP's s= line
	Group       netip.AddrPort    // where the datagrams go
	Source      netip.Addr        // zero if the sender is not named
	TSI         uint64            // of up to 48 bits
	TTL         int               // of an IPv4 group
	Start, Stop time.Time         // zero is no limit
	Rate        int64             // bits a second; the SDP rounds it up to kilobits
	TMGI        uint64            // 48 bits: service ID, MCC and MNC; 0 is none
	FEC         fec.EncodingID    // the scheme that is declared; each file's is in the FDT
	Redundancy  int               // repair symbols, in percent of source symbols
	Procedures  repair.Procedures // in a bundle only
	// FileEnds is when the last transmission of a file ends, by its location, where
	// the schedule says so. Marshal does not write it.
	FileEnds map[string]time.Time
}
