package bmsc

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/netip"
	"net/textproto"
	"path/filepath"
	"reflect"
	"strconv"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/bmsc/internal/link"
	"example.com/flutecast/bmsc/internal/pool"
	"example.com/flutecast/bmsc/internal/sach"
	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/announce"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/sender"
	"example.com/flutecast/xmb"
)

const (
	sachRate  = 2_000_000 // bits a second, and at most a twentieth of the link
	sachOwner = -1        // in the pool, where sessions are positive
)

// public is what a session serves to receivers.
type public struct {
	bundle func() []byte // made on the first request, which most sessions never get
	repair http.Handler  // nil while there is no channel
	closes time.Time

	// The addresses that the bundle names.
	group, source netip.Addr
	url           string

	tunnel  netip.AddrPort
	channel *channel // nil while there is none
}

func (n *session) publish(bundle func() []byte) {
	p := &public{bundle: bundle, closes: n.closesAt(), group: n.delivery.Group.Addr(), source: n.source, url: n.url, channel: n.channel}
	if p.tunnel = n.server.tunnelOf(n.delivery.wire); n.channel != nil {
		p.repair = http.StripPrefix(n.publicPath, n.channel.sender)
	}
	n.public.Store(p)
}

func (n *session) servePublic(w http.ResponseWriter, r *http.Request, path string) {
	switch p := n.public.Load(); {
	case path == saFileName && r.Method != http.MethodGet && r.Method != http.MethodHead:
		w.Header().Set("Allow", "GET, HEAD")
		n.server.refuse(w, r, xmb.Errorf(http.StatusMethodNotAllowed, "an announcement can only be read"))
	case path == saFileName && p.bundle != nil:
		w.Header().Set("Content-Type", bundleType(p.bundle()))
		w.Header().Set("Cache-Control", "no-cache")
		w.Header().Set("ETag", fmt.Sprintf(`"%016x"`, xxhash.Sum64(p.bundle())))
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(p.bundle()))
	case p.repair != nil && ("/"+path == repairwire.ReportPath || !n.withholding.Load()):
		if "/"+path == repairwire.CatalogPath {
			n.cancelled.tell(w.Header())
		}
		p.repair.ServeHTTP(w, r)
	case p.closes.IsZero() || time.Now().Before(p.closes):
		w.Header().Set("Retry-After", "2")
		n.server.refuse(w, r, xmb.Errorf(http.StatusServiceUnavailable, "the session is not on air"))
	default:
		n.server.refuse(w, r, xmb.Errorf(http.StatusNotFound, "the session is over"))
	}
}

// bundleType repeats the type from the bundle's own header. To a client that goes
// by HTTP's, that header is then a preamble, so both readings work.
func bundleType(bundle []byte) string {
	header, _ := textproto.NewReader(bufio.NewReader(bytes.NewReader(bundle))).ReadMIMEHeader() // we wrote it
	return header.Get("Content-Type")
}

func (n *session) repairURL() string { return n.url + n.publicPath }

func (n *session) describe() announce.Service {
	c, d, settings, service := &n.server.cfg, n.delivery, n.record.Settings, n.service.view()
	symbols, source := symbolsOf(d.typical)
	session := announce.Session{
		Group: d.Group, Source: n.source, TSI: d.TSI, Start: time.Unix(settings.Start, 0), TMGI: c.tmgi(n.id),
		Rate: cmp.Or(min(d.class.Limit, c.LinkRate), d.class.Limit, c.LinkRate),
		FEC:  d.typical.OTI.ID, Redundancy: int(math.Ceil(100 * float64(symbols-source) / float64(source))),
		Procedures: sender.Procedures(n.repairURL(), c.RepairBackoff),
	}
	if c.Interface != "" || n.server.tunnelOf(d.wire).IsValid() {
		session.TTL = cmp.Or(c.TTL, 1)
	}
	if settings.Stop != 0 {
		session.Stop = time.Unix(settings.Stop, 0)
	}
	described := announce.Service{
		ID: service.ServiceID, Class: service.Class, Languages: service.Languages,
		Sessions: []announce.Session{session}, Version: n.record.Version, ValidUntil: n.closesAt(),
	}
	for i, name := range service.Names {
		described.Names = append(described.Names, announce.Name{Text: name})
		if len(service.Languages) == len(service.Names) {
			described.Names[i].Lang = service.Languages[i]
		}
	}
	return described
}

// announce renews the announcement, and raises its version if it has changed.
func (n *session) announce() {
	described, base, bundle := n.describe(), n.repairURL(), n.public.Load().bundle
	if bundle == nil || !reflect.DeepEqual(described, n.announced) {
		bundle = n.renew(base, described)
	}
	n.publish(bundle)
	n.listOnSACH()
}

// renew returns nil for a description that cannot be announced.
func (n *session) renew(base string, described announce.Service) func() []byte {
	described.Version = 0
	unversioned, err := announce.Marshal(base, described)
	if err != nil {
		n.complain("%v", err)
		return nil
	}
	if digest := xxhash.Sum64(unversioned); digest != n.record.Digest {
		n.record.Digest = digest
		n.record.Version++
		n.server.store.UpdateSession(n.record)
		if n.record.State != xmb.StateIdle {
			n.notify(xmb.ClassService, xmb.ServiceAnnouncementChange, map[string]string{"x-version": strconv.Itoa(n.record.Version)})
		}
	}
	described.Version = n.record.Version
	n.announced = described
	return sync.OnceValue(func() []byte {
		bundle, _ := announce.Marshal(base, described) // it has just succeeded
		return bundle
	})
}

func (n *session) listOnSACH() {
	switch now, wanted := time.Now(), n.service.view().AnnouncementMode == xmb.AnnounceSACH; {
	case wanted && n.record.State != xmb.StateIdle:
		n.server.sach.Set(n.service.id, n.id, n.describe())
	case wanted && n.over(now):
		n.server.sach.End(n.service.id, n.id, later(n.closesAt(), now))
	default:
		n.server.sach.End(n.service.id, n.id, now)
	}
}

func (s *Server) sachClass() link.Class {
	rate := int64(sachRate)
	if s.cfg.LinkRate > 0 {
		rate = min(rate, max(s.cfg.LinkRate/20, 1))
	}
	return link.Class{Limit: rate, Guaranteed: rate, Level: levelSACH}
}

func (s *Server) openSACH() error {
	channel := pool.Channel{Group: s.cfg.AnnouncementGroup}
	if err := pool.CheckGroup(channel.Group.Addr()); err != nil {
		return err
	}
	s.pool.Restore(sachOwner, channel, pool.Use{Channel: channel})
	cfg := s.senderConfig(channel.Group, s.cfg.Tunnel)
	cfg.Pacer = s.link.Join(s.sachClass())
	cfg.FEC, cfg.MD5 = fec.Policy{MBMS: true, Code: fec.CodeNone}, true
	cfg.FirstTOI, cfg.FirstInstance = uint64(s.store.Counter("sach_toi")), uint32(s.store.Counter("sach_instance"))
	cfg.Reserve = func(toi uint64, instance uint32) error {
		first, second := s.store.SetCounter("sach_toi", int64(toi)), s.store.SetCounter("sach_instance", int64(instance))
		return errors.Join(first.Wait(), second.Wait())
	}
	cfg.OnEvent = func(event flute.Event) { s.sach.Handle(event) }
	session, err := sender.New(cfg)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, session.Close)
	s.sach, err = sach.New(sach.Config{
		Dir: filepath.Join(s.cfg.Dir, "sach"), DeletionsDir: filepath.Join(s.cfg.Dir, "sach-deletions"),
		BaseURL: s.cfg.FallbackURL + "/mbms/sach", Sender: session, Logger: s.cfg.Logger,
		Version: func() int { return int(s.store.Next("sach_version")) },
	})
	if err == nil {
		s.spawn(func() { s.sach.Run(s.ctx) })
	}
	return err
}
