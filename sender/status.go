package sender

import (
	"fmt"
	"net/netip"
	"strings"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/units"
)

// Stats counts since New.
type Stats struct {
	Packets      int64
	WireBytes    int64 // with Ethernet, IP and UDP headers
	PayloadBytes int64 // in files' source symbols
	RepairBytes  int64 // in files' repair symbols
	TotalBytes   int64 // in the files that Send has found

	Requests       int64 // to the repair service
	Refused        int64 // of those: malformed, not authenticated, or too many
	UnicastBytes   int64 // in answers to them
	MulticastBytes int64 // in the symbols that they asked for

	Rate int64  // in force now; 0 is no limit
	Mode string // how the socket is written
}

// Stats returns the counts so far.
func (s *Sender) Stats() Stats {
	sent := s.session.Stats()
	stats := Stats{Packets: sent.Packets, WireBytes: sent.WireBytes, PayloadBytes: sent.PayloadBytes, RepairBytes: sent.RepairBytes, Rate: s.pacer.Rate()}
	if s.service != nil {
		served := s.service.repair.Stats()
		stats.Requests, stats.Refused = int64(served.Requests), int64(served.Overloaded+served.Rejected)
		stats.UnicastBytes, stats.MulticastBytes = int64(served.UnicastBytes), int64(served.MulticastBytes)
	}
	if t := s.transfer.Load(); t != nil {
		stats.TotalBytes = t.inputs.Bytes
	}
	if s.socket != nil {
		stats.Mode = s.socket.Mode()
	}
	return stats
}

// Progress tells how far each file has come. During Send it may leave out those that are sent.
func (s *Sender) Progress() []flute.Progress { return s.session.Progress() }

// Receiver is what one receiver has confirmed.
type Receiver struct {
	ID, Name      string     // ID stays with its folder; it chooses Name itself
	Address       netip.Addr // that its reports came from
	Files, Of     int        // that it has confirmed, of all
	Missing       []string   // locations; the first thousand
	RepairedBytes int64      // that it fetched by unicast
}

// Receivers lists those that have reported, by name.
func (s *Sender) Receivers() (all []Receiver) {
	for _, r := range s.tally.Receivers(s.session.Locations) {
		all = append(all, Receiver(r))
	}
	return all
}

// String says, for people, who the receiver is and what it has. It quotes nothing.
func (r Receiver) String() string {
	text := fmt.Sprintf("%s has %d of %d files, %s by unicast", r.label(), r.Files, r.Of, units.FormatSize(r.RepairedBytes))
	if len(r.Missing) > 0 {
		text += "; missing " + some(r.Missing, r.Of-r.Files)
	}
	return text
}

func (r Receiver) label() string {
	if r.Name != "" {
		return fmt.Sprintf("%s (%s, %s)", r.Name, r.ID, r.Address)
	}
	return fmt.Sprintf("%s (%s)", r.ID, r.Address)
}

const mostNamed = 5 // in a message

// some lists the first few of total names.
func some(names []string, total int) string {
	text := strings.Join(names[:min(len(names), mostNamed)], ", ")
	if total > mostNamed {
		text += fmt.Sprintf(" and %d more", total-mostNamed)
	}
	return text
}
