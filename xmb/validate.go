package xmb

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

const (
	maxFiles    = 10000
	maxListed   = 256 // names, languages and areas
	maxTextLen  = 256
	maxURLLen   = 2048
	maxUnixTime = 253402300799 // the end of the year 9999
	maxKbits    = 1e9
	maxSeconds  = 366 * 24 * 3600
)

var (
	areaPattern     = regexp.MustCompile(`^(SAI-[0-9]{1,5}|ECGI-[0-9A-F]{1,16})$`)
	languagePattern = regexp.MustCompile(`^[A-Za-z]{1,8}(-[A-Za-z0-9]{1,8})*$`)
)

// checker keeps the first fault that it is shown.
type checker struct {
	prefix string
	err    error
}

func (c *checker) require(ok bool, property, format string, args ...any) {
	if !ok && c.err == nil {
		c.err = invalid(c.prefix+property, fmt.Sprintf(format, args...))
	}
}

func (c *checker) within(property string, v, least, most float64) {
	c.require(v >= least && v <= most, property, "must be from %.0f to %.0f", least, most)
}

func (c *checker) text(property, s string, limit int) {
	c.require(len(s) <= limit, property, "is over the limit of %d bytes", limit)
	c.require(!strings.ContainsFunc(s, unicode.IsControl), property, "holds a control character")
}

func (c *checker) list(property string, list []string) {
	c.require(len(list) <= maxListed, property, "is over the limit of %d entries", maxListed)
	for _, s := range list {
		c.text(property, s, maxTextLen)
	}
}

// url checks a URL that is only shown; httpURL one that is also dialled.
func (c *checker) url(property, s string) *url.URL {
	c.text(property, s, maxURLLen)
	u, err := url.Parse(s)
	c.require(err == nil, property, "is not a URL")
	return u
}

func (c *checker) httpURL(property, s string) {
	if u := c.url(property, s); u != nil && s != "" {
		c.require((u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "", property, "must be an http or https URL")
	}
}

func oneOf[T ~string](c *checker, property string, value T, known ...T) {
	c.require(value == "" || slices.Contains(known, value), property, "%.40q is not one of %q", value, known)
}

// accept drops what is read-only, and checks the rest.
func (s *Service) accept() error {
	s.canonicalize()
	s.ID, s.ServiceID = 0, ""
	var c checker
	c.text("service-class", s.Class, maxTextLen)
	c.list("service-names", s.Names)
	c.list("service-languages", s.Languages)
	for _, language := range s.Languages {
		c.require(languagePattern.MatchString(language), "service-languages", "%.40q is not a language tag such as en-GB", language)
	}
	oneOf(&c, "service-announcement-mode", s.AnnouncementMode, AnnounceSACH, AnnounceProvider)
	c.httpURL("push-notification-url", s.NotificationURL)
	c.text("push-notification-configuration", s.NotificationClasses, maxTextLen)
	classes := []MessageClass{ClassCritical, ClassWarning, ClassInformation, ClassService, ClassSession, "All"}
	for class := range strings.SplitSeq(s.NotificationClasses, ",") {
		oneOf(&c, "push-notification-configuration", token(MessageClass(strings.TrimSpace(class)), classes...), classes...)
	}
	if r := s.ConsumptionReporting; r != nil {
		c.prefix = "consumption-reporting-configuration."
		c.within("reporting-interval", r.Interval, 0, maxSeconds)
		c.within("sample-percentage", r.SamplePercentage, 0, 100)
		c.text("start-time", r.Start, maxTextLen)
		c.text("end-time", r.End, maxTextLen)
	}
	return c.err
}

func (s *Session) accept() error {
	s.canonicalize()
	s.ID, s.State = 0, ""
	if s.Type != "" && s.Type != TypeFiles {
		return Errorf(http.StatusForbidden, "session-type: %.40q sessions are not served, only %q", s.Type, TypeFiles)
	}
	var c checker
	for property, t := range map[string]int64{"session-start": s.Start, "session-stop": s.Stop, "service-announcement-start-time": s.AnnouncementStart} {
		c.require(t >= 0 && t <= maxUnixTime, property, "%d is not a time in Unix seconds", t)
	}
	c.within("max-ingest-bitrate", s.MaxIngestBitrate, 0, maxKbits)
	c.require(s.MaxIngestBitrate == 0 || s.MaxIngestBitrate >= 1, "max-ingest-bitrate", "must be 0 or at least 1 kbit/s")
	c.within("max-delay", s.MaxDelay, -1, maxSeconds*1000)
	c.list("geographical-area", s.Area)
	if s.MC != nil {
		for i, area := range s.Area {
			s.Area[i] = strings.ToUpper(area)
			c.require(areaPattern.MatchString(s.Area[i]), "geographical-area", "with mc-extension, %.40q must be SAI-<decimal> or ECGI-<hex>", area)
		}
		s.MC.accept(&c)
	}
	if s.Files != nil {
		s.Files.accept(&c)
	}
	if s.Delivery != nil {
		s.Delivery.accept(&c)
	}
	return c.err
}

func (m *MCExtension) accept(c *checker) {
	m.TMGI = ""
	c.prefix = "mc-extension."
	c.within("gbr", m.GBR, 0, maxKbits)
	c.within("qci", float64(m.QCI), 0, 255)
	if m.ARPPriority != 0 {
		c.within("arp-priority-level", float64(m.ARPPriority), 1, 15)
	}
}

func (f *FilesSession) accept(c *checker) {
	f.PushURL, f.SAFileURL = "", ""
	c.prefix = "files-session."
	oneOf(c, "ingest-mode", f.IngestMode, IngestPull, IngestPush)
	if u := c.url("display-base-url", f.DisplayBaseURL); u != nil {
		c.require(!strings.ContainsAny(f.DisplayBaseURL, "?#"), "display-base-url", "may have no query or fragment, since a name is appended")
	}
	c.httpURL("file-delivery-manifest-url", f.ManifestURL)
	if f.IngestMode == IngestPush {
		c.require(len(f.FileList) == 0, "file-list", "needs ingest-mode Pull")
		c.require(f.ManifestURL == "", "file-delivery-manifest-url", "needs ingest-mode Pull")
	}
	c.require(f.ManifestURL == "" || len(f.FileList) == 0, "file-delivery-manifest-url", "takes the place of file-list; give one of them")
	c.require(len(f.FileList) <= maxFiles, "file-list", "is over the limit of %d entries", maxFiles)
	for i := 0; i < len(f.FileList) && c.err == nil; i++ {
		f.FileList[i].Status, f.FileList[i].Error = "", ""
		c.prefix = fmt.Sprintf("files-session.file-list[%d].", i)
		f.FileList[i].check(c)
	}
}

// Validate checks the form of an entry. The handler does so for those of a
// file-list; a backend may for those that it reads from a manifest.
func (f File) Validate() error {
	var c checker
	f.check(&c)
	return c.err
}

func (f File) check(c *checker) {
	c.require(f.URL != "", "file-url", "is missing")
	c.httpURL("file-url", f.URL)
	c.url("file-display-url", f.DisplayURL)
	c.require(f.Size >= 0, "file-size", "is negative")
	c.require(f.LatestFetch.IsZero() || !f.LatestFetch.Before(f.EarliestFetch), "file-latest-fetch-time", "is before file-earliest-fetch-time")
	c.within("keep-update-interval", f.KeepUpdateInterval, 0, maxSeconds)
	c.within("periodic-update-interval", f.PeriodicUpdateInterval, 0, maxSeconds)
	c.within("file-repeatition-duration", float64(f.Repetitions), 0, 1e6)
	c.within("x-priority", float64(f.Priority), -100, 100)
	c.text("e-tag", f.ETag, maxTextLen)
}

func (d *Delivery) accept(c *checker) {
	c.prefix = "x-delivery."
	c.text("group", d.Group, maxTextLen)
	c.text("tunnel", d.Tunnel, maxTextLen)
	c.text("fec", d.FEC, maxTextLen)
	oneOf(c, "profile", d.Profile, "lan", "3gpp")
	oneOf(c, "rate", d.Rate, "fixed", "auto")
	if d.TSI != nil {
		c.within("tsi", float64(*d.TSI), 0, 1<<48-1)
	}
	if d.ExpectLoss != nil {
		c.within("expect-loss", *d.ExpectLoss, 0, 90)
	}
	if d.Repair != nil {
		c.within("repair", *d.Repair, 0, 1000)
	}
	if d.Carousel != nil {
		oneOf(c, "carousel.mode", d.Carousel.Mode, CarouselNone, CarouselBackToBack, CarouselScheduled)
		c.within("carousel.interval", d.Carousel.Interval, 0, maxSeconds)
	}
}
