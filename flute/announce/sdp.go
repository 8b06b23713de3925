package announce

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"
	"unicode"

	"example.com/flutecast/fec"
)

const ntpToUnix = 2208988800

// SDP returns the session's description (clause 7.3.2).
func (s Session) SDP() ([]byte, error) { return s.sdp(1) }

func (s Session) sdp(version int) ([]byte, error) {
	group := s.Group.Addr().Unmap().WithZone("")
	if !group.IsValid() || s.Group.Port() == 0 {
		return nil, errors.New("the session has no group address and port")
	}
	if s.TSI >= 1<<48 || s.TMGI >= 1<<48 {
		return nil, errors.New("a TSI or TMGI has at most 48 bits")
	}
	var b []byte
	line := func(format string, args ...any) { b = append(fmt.Appendf(b, format, args...), "\r\n"...) }
	source := s.Source.Unmap().WithZone("")
	named := source.IsValid() && !source.IsUnspecified()
	origin := cmp.Or(source, netip.IPv4Unspecified())
	line("v=0")
	line("o=- %d %d IN %s %s", s.TSI, version, family(origin), origin)
	line("s=%s", cmp.Or(oneLine(s.Name), "-"))
	line("t=%d %d", toNTP(s.Start), toNTP(s.Stop))
	if s.TMGI != 0 {
		line("a=mbms-mode:broadcast %d 0", s.TMGI)
	}
	if named {
		line("a=source-filter: incl IN %s * %s", family(source), source)
	}
	line("a=flute-tsi:%d", s.TSI)
	line("a=FEC-declaration:0 encoding-id=%d", uint8(s.FEC))
	if s.Redundancy > 0 {
		line("a=FEC-redundancy-level:0 redundancy-level=%d", s.Redundancy)
	}
	line("m=application %d FLUTE/UDP 0", s.Group.Port())
	if group.Is4() && group.IsMulticast() {
		line("c=IN IP4 %s/%d", group, s.TTL)
	} else { // after an IPv6 group the slash would count addresses
		line("c=IN %s %s", family(group), group)
	}
	if s.Rate > 0 {
		line("b=AS:%d", (s.Rate+999)/1000)
	}
	line("a=FEC:0")
	return b, nil
}

func family(a netip.Addr) string {
	if a.Is6() {
		return "IP6"
	}
	return "IP4"
}

func oneLine(s string) string {
	return strings.Join(strings.FieldsFunc(s, func(r rune) bool { return unicode.IsControl(r) || unicode.IsSpace(r) }), " ")
}

func toNTP(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return max(t.Unix()+ntpToUnix, 0)
}

// level is what the session level has said so far, or one media section on top of it.
type level struct {
	Session
	address      netip.Addr
	port         uint16
	hasTSI       bool
	flute        bool
	declarations [8]declaration // an array, so that a media section copies it
	declared     int
	selected     string
}

type declaration struct {
	ref string
	id  fec.EncodingID
}

// parseSDP returns a session for each FLUTE media section.
func parseSDP(text string) ([]Session, error) {
	levels := []level{{}}
	number := 0
	for line := range strings.Lines(text) {
		number++
		kind, value, _ := strings.Cut(line, "=")
		kind = strings.ToLower(strings.TrimSpace(kind))
		if kind == "m" {
			if len(levels) > MaxSessions {
				return nil, errTooManySessions
			}
			levels = append(levels, levels[0])
		}
		if l := &levels[len(levels)-1]; kind == "m" || l.flute || len(levels) == 1 {
			if err := l.read(kind, strings.TrimSpace(value)); err != nil {
				return nil, fmt.Errorf("SDP line %d, %.80q: %w", number, strings.TrimSpace(line), err)
			}
		}
	}
	var sessions []Session
	for _, l := range levels[1:] {
		switch {
		case !l.flute || l.port == 0:
			continue
		case !l.address.IsValid():
			return nil, errors.New("the SDP has no c= line with the group's address")
		case !l.hasTSI:
			return nil, errors.New("the SDP has no a=flute-tsi line")
		}
		l.Group = netip.AddrPortFrom(l.address, l.port)
		for _, d := range l.declarations[:l.declared] {
			if l.selected == "" || l.selected == d.ref {
				l.FEC = d.id
			}
		}
		sessions = append(sessions, l.Session)
	}
	return sessions, nil
}

// field returns the i-th word, or "".
func field(s string, i int) string {
	for word := range strings.FieldsSeq(s) {
		if i--; i < 0 {
			return word
		}
	}
	return ""
}

// advisory reads a number that reception does not depend on; a bad one is 0.
func advisory(s string, bits int) uint64 {
	n, err := strconv.ParseUint(strings.TrimSpace(s), 10, bits)
	if err != nil {
		return 0
	}
	return n
}

func fromNTP(s string) time.Time {
	if n := advisory(s, 37); n != 0 {
		return time.Unix(int64(n)-ntpToUnix, 0).UTC()
	}
	return time.Time{}
}

func (l *level) read(kind, value string) error {
	switch kind {
	case "s":
		if value != "-" {
			l.Name = strings.ToValidUTF8(value, "\uFFFD")
		}
	case "t":
		l.Start, l.Stop = fromNTP(field(value, 0)), fromNTP(field(value, 1))
	case "b":
		if modifier, rate, ok := strings.Cut(value, ":"); !ok {
			l.Rate = int64(advisory(value, 40)) * 1000
		} else if strings.EqualFold(modifier, "AS") {
			l.Rate = int64(advisory(rate, 40)) * 1000
		}
	case "m":
		if l.flute = strings.HasPrefix(strings.ToUpper(field(value, 2)), "FLUTE/"); l.flute {
			port, _, _ := strings.Cut(field(value, 1), "/")
			n, err := strconv.ParseUint(port, 10, 16)
			if err != nil {
				return errors.New("the port is not a number up to 65535")
			}
			l.port = uint16(n)
		}
	case "c":
		host, rest, _ := strings.Cut(field(value, 2), "/")
		address, err := netip.ParseAddr(host)
		if err != nil {
			return errors.New("the group is not an IP address")
		}
		if l.address = address.Unmap().WithZone(""); l.address.Is4() {
			ttl, _, _ := strings.Cut(rest, "/")
			l.TTL = int(advisory(ttl, 8))
		}
	case "a":
		name, rest, _ := strings.Cut(value, ":")
		return l.attribute(strings.ToLower(strings.TrimSpace(name)), strings.TrimSpace(rest))
	}
	return nil
}

func (l *level) attribute(name, value string) (err error) {
	switch name {
	case "flute-tsi":
		if l.TSI, err = strconv.ParseUint(value, 10, 48); err != nil {
			return errors.New("the TSI is not a number below 2^48")
		}
		l.hasTSI = true
	case "source-filter":
		if strings.EqualFold(field(value, 0), "incl") {
			if l.Source, err = netip.ParseAddr(field(value, 4)); err != nil {
				return errors.New("the source is not an IP address")
			}
			l.Source = l.Source.Unmap().WithZone("")
		}
	case "mbms-mode":
		l.TMGI = advisory(field(value, 1), 48)
	case "fec-declaration":
		_, id, _ := strings.Cut(value, "=")
		id, _, _ = strings.Cut(id, ";")
		l.declared = min(l.declared+1, len(l.declarations))
		l.declarations[l.declared-1] = declaration{field(value, 0), fec.EncodingID(advisory(id, 8))}
	case "fec":
		l.selected = value
	case "fec-redundancy-level":
		_, percent, _ := strings.Cut(value, "=")
		l.Redundancy = int(advisory(percent, 16))
	}
	return nil
}
