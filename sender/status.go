package sender

import (
	"fmt"
	"iter"
	"net/netip"
	"strings"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/units"
	"example.com/flutecast/sender/internal/tally"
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
	if s.steering != nil {
		packets, bytes := s.steering.Probes()
		stats.Packets, stats.WireBytes = stats.Packets+packets, stats.WireBytes+bytes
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
	Failed        int        // files that it has refused, or could not store
	Reason        string     // of the last of those

	// These are known only of a receiver that gives feedback.
	Loss   float64 // the share of packets that it has missed
	Limits bool    // the rate follows it just now
}

// Receivers lists those that have answered the roll or reported, by name.
func (s *Sender) Receivers() []Receiver {
	if t := s.transfer.Load(); t != nil && t.stream != nil {
		return t.stream.receivers()
	}
	return s.receivers(s.session.Locations)
}

// receivers looks among files for those that each is missing.
func (s *Sender) receivers(files iter.Seq2[uint64, string]) (all []Receiver) {
	for _, r := range s.tally.Receivers(files) {
		listed := Receiver{
			ID: r.ID, Name: r.Name, Address: r.Address, Files: r.Files, Of: r.Of, Missing: r.Missing,
			RepairedBytes: r.RepairedBytes, Failed: r.Failed, Reason: r.Reason,
		}
		if s.steering != nil {
			listed.Loss, listed.Limits = s.steering.Member(r.ID)
		}
		all = append(all, listed)
	}
	return all
}

// String says, for people, who the receiver is and what it has. It quotes nothing.
func (r Receiver) String() string {
	text := fmt.Sprintf("%s has %d of %d files, %s by unicast", label(r.Name, r.ID, r.Address), r.Files, r.Of, units.FormatSize(r.RepairedBytes))
	if len(r.Missing) > 0 {
		text += "; missing " + some(r.Missing, r.Of-r.Files)
	}
	if r.Failed > 0 {
		text += "; " + r.Reason
	}
	return text
}

func label(name, id string, address netip.Addr) string {
	if name != "" {
		return fmt.Sprintf("%s (%s, %s)", name, id, address)
	}
	return fmt.Sprintf("%s (%s)", id, address)
}

// Trouble is what went wrong at one receiver. Its texts come from the network.
type Trouble struct {
	ID, Name string
	Address  netip.Addr
	Location string // empty if it is about no one file
	Reason   string // such as "refused: its size, 1 MiB, is over the limit of 1000 B"
}

// String says it for people. It quotes nothing.
func (t Trouble) String() string {
	if t.Location == "" {
		return label(t.Name, t.ID, t.Address) + ": " + t.Reason
	}
	return label(t.Name, t.ID, t.Address) + ": " + t.Location + ": " + t.Reason
}

func (s *Sender) troubled(t tally.Trouble) {
	if s.cfg.OnTrouble != nil {
		s.cfg.OnTrouble(Trouble(t))
		return
	}
	s.log.Warn("trouble at a receiver", "receiver", label(t.Name, t.ID, t.Address), "location", t.Location, "reason", t.Reason)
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
