package announce

import (
	"fmt"
	"time"

	"example.com/flutecast/flute/internal/xmlval"
	"example.com/flutecast/flute/repair"
)

// Update is what a file in a content session says about that session (annex L.2.8).
type Update struct {
	Procedures *repair.Procedures   // nil if it has none
	Version    int                  // of Procedures; 0 without an envelope
	FileEnds   map[string]time.Time // as in [Session]
}

// ParseUpdate reads a procedure description or a schedule, bare or embedded in an
// envelope. A file of any other Content-Type gives the zero Update.
func ParseUpdate(contentType string, b []byte) (Update, error) {
	var u Update
	if len(b) > MaxSize {
		return u, fmt.Errorf("in-band fragment: larger than %d bytes", MaxSize)
	}
	parts, err := indexParts([]fragment{{contentType: mediaType(contentType), body: b}})
	if err != nil {
		return u, fmt.Errorf("in-band fragment: %w", err)
	}
	for _, uri := range parts.order {
		switch f := parts.fragments[uri]; f.contentType {
		case repair.ProceduresType:
			procedures, err := repair.ParseProcedures(f.body)
			if err != nil {
				return Update{}, fmt.Errorf("in-band fragment: %w", err)
			}
			u.Procedures, u.Version = &procedures, int(advisory(parts.items[uri].Version, 31))
		case scheduleType:
			var schedule scheduleXML
			if err := xmlval.Unmarshal(f.body, &schedule); err != nil {
				return Update{}, fmt.Errorf("in-band schedule: %w", err)
			}
			for _, s := range schedule.Services {
				u.FileEnds = s.addFileEnds(u.FileEnds)
			}
		}
	}
	return u, nil
}
