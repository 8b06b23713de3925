package bmsc

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"time"

	"example.com/flutecast/bmsc/internal/pool"
	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/disk"
	"example.com/flutecast/xmb"
)

const defaultDisplayBase = "file:///"

func filesOf(settings xmb.Session) xmb.FilesSession {
	return *cmp.Or(settings.Files, &xmb.FilesSession{})
}

// update applies what a provider wrote, or changes nothing.
func (n *session) update(settings xmb.Session) error {
	s, record := n.server, n.record
	record.Settings, record.Configured = n.withDefaultTimes(settings), true
	if err := n.check(&record); err != nil {
		return err
	}
	d, err := s.resolve(&record)
	if err != nil {
		return err
	}
	source, changed := n.source, "group"
	if d.tunnel != n.delivery.tunnel {
		if err := s.cfg.checkTunnel(d.tunnel); err != nil {
			return xmb.Errorf(http.StatusForbidden, "%v", err)
		}
		changed = "tunnel"
	}
	if d.Group != n.delivery.Group || d.tunnel != n.delivery.tunnel {
		if source, err = s.probe(d.Group.Addr(), s.tunnelOf(d.wire)); disk.Short(err) {
			return err
		} else if err != nil {
			return badDelivery(changed, "%v", err)
		}
	}
	if err := s.pool.Claim(n.id, pool.Use{Channel: d.Channel, Provider: n.provider, Start: record.Settings.Start, Stop: record.Settings.Stop}); err != nil {
		return xmb.Errorf(http.StatusConflict, "x-delivery: %v", err)
	}
	if err := s.store.UpdateSession(record).Wait(); err != nil {
		s.pool.Restore(n.id, pool.Channel{Group: record.Group, TSI: record.TSI}, n.use())
		return err
	}

	old := n.delivery
	if d.wire != old.wire {
		n.closeChannel()
		for _, f := range n.files {
			f.load = load{}
		}
	}
	n.record, n.delivery, n.source = record, d, source
	n.period.Store(periodOf(record.Settings))
	n.applyClass()
	if d.carousel != old.carousel {
		n.offerAll()
	}
	n.followSettings()
	n.signal()
	return nil
}

// followSettings brings the files, the announcement and the state into line with the settings.
func (n *session) followSettings() {
	files := filesOf(n.record.Settings)
	n.watchManifest(files.ManifestURL)
	if files.ManifestURL == "" {
		n.setList(files.FileList)
	}
	n.schedulePulls()
	n.announce()
	n.sweepAt = time.Now()
	n.advance()
}

// withDefaultTimes lets the default stop follow a start that has passed it.
func (n *session) withDefaultTimes(settings xmb.Session) xmb.Session {
	settings.Start = cmp.Or(settings.Start, n.record.Created+defaultPeriod)
	if settings.Stop == n.record.Created+2*defaultPeriod && settings.Stop <= settings.Start {
		settings.Stop = settings.Start + defaultPeriod
	}
	return settings
}

func (n *session) check(record *store.Session) error {
	s, settings, files := n.server, record.Settings, filesOf(record.Settings)
	switch {
	case settings.Stop != 0 && settings.Stop < settings.Start:
		return xmb.Errorf(http.StatusBadRequest, "session-stop: %d is before session-start, %d", settings.Stop, settings.Start)
	case settings.MC != nil && s.cfg.LinkRate > 0 && settings.MC.GBR*1000 > float64(s.cfg.LinkRate):
		return xmb.Errorf(http.StatusForbidden, "mc-extension.gbr: is more than the %d kbit/s of the whole link", s.cfg.LinkRate/1000)
	}
	if _, err := flute.LocationPath(xmb.FileURL(cmp.Or(files.DisplayBaseURL, defaultDisplayBase), "name")); err != nil {
		return xmb.Errorf(http.StatusBadRequest, "files-session.display-base-url: %v", err)
	}
	repairs := slices.ContainsFunc(files.FileList, func(f xmb.File) bool { return f.ByteRange || f.ETag != "" })
	return cmp.Or(
		n.service.require(xmb.FeatureMCExtension, settings.MC != nil, "mc-extension"),
		n.service.require(xmb.FeatureFilePush, files.IngestMode == xmb.IngestPush, "ingest-mode Push"),
		n.service.require(xmb.FeatureFilePull, len(files.FileList) > 0, "file-list"),
		n.service.require(xmb.FeatureFilePull, files.ManifestURL != "", "file-delivery-manifest-url"),
		n.service.require(xmb.FeatureFileRepair, repairs, "byte-range or e-tag"),
		s.checkURL("files-session.file-delivery-manifest-url", files.ManifestURL),
		s.checkList("files-session.file-list", files.FileList),
		n.checkClashes("files-session.file-list", files.FileList, periodOf(settings)),
	)
}

// checkList refuses a list that cannot be fetched, or that a receiver could not store.
func (s *Server) checkList(property string, list []xmb.File) error {
	seen := make(map[string]int, len(list))
	for i, entry := range list {
		at, location := fmt.Sprintf("%s[%d].", property, i), displayURL(entry)
		if err := s.checkURL(at+"file-url", entry.URL); err != nil {
			return err
		}
		if _, err := flute.LocationPath(location); err != nil {
			return xmb.Errorf(http.StatusBadRequest, "%sfile-display-url, which defaults to file-url: %v", at, err)
		}
		if first, twice := seen[location]; twice {
			return xmb.Errorf(http.StatusBadRequest, "%sfile-display-url: entry %d is already shown as %.200q", at, first, location)
		}
		seen[location] = i
	}
	return nil
}

// displayURL keeps the secrets of a signed file-url off the air.
func displayURL(entry xmb.File) string {
	u, err := url.Parse(entry.URL)
	if entry.DisplayURL != "" || err != nil {
		return entry.DisplayURL
	}
	return (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path, RawPath: u.RawPath}).String()
}

func (n *session) view(baseURL string) xmb.Session {
	view := n.record.Settings
	view.ID, view.State, view.Type = n.id, n.record.State, xmb.TypeFiles
	view.MaxDelay = cmp.Or(view.MaxDelay, -1)
	view.Delivery = n.delivery.view()
	if view.MC != nil {
		view.MC = new(*view.MC)
		view.MC.TMGI = fmt.Sprintf("%012X", n.server.cfg.tmgi(n.id))
	}
	files := filesOf(view)
	files.IngestMode = cmp.Or(files.IngestMode, xmb.IngestPull)
	files.SAFileURL = baseURL + n.publicPath + "/" + saFileName
	if files.IngestMode == xmb.IngestPush {
		files.PushURL = baseURL + n.pushPath + "/"
		files.DisplayBaseURL = cmp.Or(files.DisplayBaseURL, defaultDisplayBase)
	}
	files.FileList = slices.Clone(files.FileList)
	for i, entry := range files.FileList {
		if f := n.files[displayURL(entry)]; f != nil {
			files.FileList[i] = n.viewFile(f, baseURL)
		}
	}
	view.Files = &files
	return view
}
