package repairserver

import (
	"bytes"
	"cmp"
	"fmt"
	"net/http"
	"strings"

	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
)

// Limits of a report, which needs no credential and is kept. Words for people
// are cut to fit. A report with any other field that is too long is refused.
const (
	maxName     = 256
	maxReason   = 512
	maxID       = 256
	maxService  = 1024
	maxLocation = 8 << 10 // as in an FDT
	maxDigest   = 64
	maxCounts   = 4096 // failed blocks of one file; the rest are left out

	// Parsing takes memory for each element, however short, and for each byte of a list of counts.
	tagMemory, byteMemory = 512, 4
	maxTags               = 1 << 16
)

func (s *Server) serveReport(w http.ResponseWriter, r *http.Request) {
	s.withBody(w, r, repair.MaxDocument, repairwire.ReportPath, func(body []byte) {
		if epoch := r.Header.Get(repairwire.EpochHeader); s.cfg.ThisRunOnly && epoch != "" && epoch != s.epoch {
			s.reject(w, http.StatusConflict, "the report is for an earlier sender at this address")
			return
		}
		tags := bytes.Count(body, []byte("<")) - bytes.Count(body, []byte("</"))
		if tags > maxTags {
			s.reject(w, http.StatusRequestEntityTooLarge, fmt.Sprintf("the report has more than %d elements", maxTags))
			return
		}
		release := s.admit(w, r, int64(tags*tagMemory+len(body)*byteMemory))
		if release == nil {
			return
		}
		defer release()
		reports, err := repair.ParseReports(r.Header.Get("Content-Type"), body)
		for i := 0; err == nil && i < len(reports); i++ {
			err = bound(&reports[i])
		}
		if err != nil {
			s.reject(w, http.StatusBadRequest, cut(err.Error(), maxReason))
			return
		}
		from := remote(r)
		for _, report := range reports {
			if s.cfg.OnReport != nil {
				if err := s.cfg.OnReport(report, from); err != nil {
					s.warn("reception report not kept", "from", from, "error", err)
					s.overload(w)
					return
				}
			}
			s.reports.Add(1)
		}
	})
}

// bound holds a report to the limits.
func bound(r *repair.Report) (err error) {
	check := func(field string, length, most int) {
		if length > most && err == nil {
			err = fmt.Errorf("reception report: %s is longer than %d bytes", field, most)
		}
	}
	check("clientId", len(r.ClientID), maxID)
	check("sessionId", len(r.SessionID), maxID)
	check("serviceId", len(r.ServiceID), maxService)
	r.Name = cut(r.Name, maxName)
	for i := range r.Files {
		f := &r.Files[i]
		check("a fileURI", len(f.URI), maxLocation)
		check("a digest", max(len(f.MD5), len(f.XXH64)), maxDigest)
		f.URI, f.Reason = strings.Clone(f.URI), cut(f.Reason, maxReason) // the URI was trimmed from a text of any length
		for _, counts := range []*[]int{&f.ReceivedSymbols, &f.TotalSymbols} {
			if len(*counts) > maxCounts {
				*counts = append([]int(nil), (*counts)[:maxCounts]...)
			}
		}
	}
	return err
}

// cut returns at most so many bytes of text, in memory of their own.
func cut(text string, most int) string {
	if len(text) > most {
		text = strings.ToValidUTF8(text[:most], "")
	}
	return strings.Clone(text)
}

// noteStranger reads only a short report, since nothing vouches for it.
func (s *Server) noteStranger(r *http.Request, body []byte) {
	if s.cfg.OnStranger == nil {
		return
	}
	var who repair.Report
	if len(body) <= 64<<10 {
		if reports, _ := repair.ParseReports("", body); len(reports) > 0 && bound(&reports[0]) == nil {
			who = reports[0]
		}
	}
	s.cfg.OnStranger(cmp.Or(who.ClientID, remote(r).String()), who.Name, remote(r))
}
