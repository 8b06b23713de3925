package interop

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"encoding/base64"
	"encoding/xml"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net"
	"net/http"
	"net/http/httptest"
	"net/mail"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/ipv4"

	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/xmb"
)

// device knows TS 26.346 and nothing of Flutecast. It has no timer of its own: a
// file's repair starts only on a cue of clause 9.3.2.
type device struct {
	*testing.T
	socket net.PacketConn
	fdts   *tables
	held   map[int]map[int][]byte // by TOI, then the symbol's index in the file
	closed map[int]bool
	deaf   bool          // to the close-object flag, as a device must be that cannot listen while it repairs
	wait   time.Duration // the longest back-off
	stop   time.Time     // of the session's schedule
}

func newDevice(t *testing.T, group netip.AddrPort) *device {
	socket, err := net.ListenPacket("udp4", group.String())
	check(t, err)
	t.Cleanup(func() { socket.Close() })
	check(t, socket.(*net.UDPConn).SetReadBuffer(4<<20))
	all, err := net.Interfaces()
	check(t, err)
	loopback := &all[slices.IndexFunc(all, func(i net.Interface) bool { return i.Flags&net.FlagLoopback != 0 })]
	check(t, ipv4.NewPacketConn(socket).JoinGroup(loopback, net.UDPAddrFromAddrPort(group)))
	check(t, socket.SetReadDeadline(time.Now().Add(time.Minute)))
	return &device{T: t, socket: socket, fdts: newTables(), held: map[int]map[int][]byte{}, closed: map[int]bool{}}
}

func (d *device) get(url string, headers ...string) (*http.Response, []byte) {
	req, err := http.NewRequestWithContext(d.Context(), http.MethodGet, url, nil)
	check(d.T, err)
	for pair := range slices.Chunk(headers, 2) {
		req.Header.Set(pair[0], pair[1])
	}
	resp, err := http.DefaultClient.Do(req)
	check(d.T, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	check(d.T, err)
	return resp, body
}

func (d *device) eachPart(contentType string, body io.Reader, f func(*multipart.Part, []byte)) {
	_, params, err := mime.ParseMediaType(contentType)
	check(d.T, err)
	for parts := multipart.NewReader(body, params["boundary"]); ; {
		part, err := parts.NextPart()
		if err != nil {
			return
		}
		content, err := io.ReadAll(part)
		check(d.T, err)
		f(part, content)
	}
}

func (d *device) readAnnouncement(url string) {
	_, bundle := d.get(url) //nolint:bodyclose // get has
	message, err := mail.ReadMessage(bytes.NewReader(bundle))
	check(d.T, err)
	var found struct {
		Repair struct {
			Offset int `xml:"offsetTime,attr"`
			Period int `xml:"randomTimePeriod,attr"`
		} `xml:"postFileRepair"`
		Stop time.Time `xml:"serviceSchedule>sessionSchedule>stop"`
	}
	d.eachPart(message.Header.Get("Content-Type"), message.Body, func(part *multipart.Part, content []byte) {
		if strings.HasSuffix(part.Header.Get("Content-Type"), "+xml") {
			check(d.T, xml.Unmarshal(content, &found))
		}
	})
	d.wait, d.stop = time.Duration(found.Repair.Offset+found.Repair.Period)*time.Second, found.Stop
}

// listen returns once so many files, or the session, have been closed. It loses every seventh
// symbol, and the first packet that closes each file.
func (d *device) listen(files int) {
	missed := map[int]bool{}
	for len(d.closed) < files {
		datagram := make([]byte, 1500)
		n, _, err := d.socket.ReadFrom(datagram)
		if err != nil {
			d.Fatalf("%d of %d files had a cue for repair: %v", len(d.closed), files, err)
		}
		p, err := readALC(datagram[:n])
		check(d.T, err)
		f, described := d.fdts.files[p.toi]
		switch {
		case p.closeSession:
			return
		case p.toi == 0:
			_, err := d.fdts.add(p)
			check(d.T, err)
		case p.closeObject && !missed[p.toi]:
			missed[p.toi] = true
		case described:
			if d.held[p.toi] == nil {
				d.held[p.toi] = map[int][]byte{}
			}
			if first, _ := f.block(p.sbn); (first+p.esi)%7 != 0 {
				d.held[p.toi][first+p.esi] = p.symbol
			}
			if p.closeObject && !d.deaf {
				d.closed[p.toi] = true
			}
		}
	}
}

// repair completes a file by byte ranges (clause 9.3.6.2), from the first server that has its version.
func (d *device) repair(f fileElement) []byte {
	content, e := make([]byte, f.Length), f.SymbolLength
	var ranges []string
	for i := 0; i*e < f.Length; i++ {
		if copy(content[i*e:], d.held[f.TOI][i]) == 0 {
			ranges = append(ranges, fmt.Sprintf("%d-%d", i*e, min((i+1)*e, f.Length)-1))
		}
	}
	place := func(contentRange string, b []byte) {
		var from int
		_, err := fmt.Sscanf(contentRange, "bytes %d-", &from)
		check(d.T, err)
		copy(content[from:], b)
	}
	for _, url := range slices.Concat(f.First, f.Second) {
		resp, body := d.get(url, "Range", "bytes="+strings.Join(ranges, ","), "If-Match", cmp.Or(f.ETag, `"`+f.MD5+`"`)) //nolint:bodyclose // get has
		switch {
		case resp.StatusCode != http.StatusPartialContent:
			continue
		case len(ranges) == 1:
			place(resp.Header.Get("Content-Range"), body)
		default:
			d.eachPart(resp.Header.Get("Content-Type"), bytes.NewReader(body), func(p *multipart.Part, b []byte) { place(p.Header.Get("Content-Range"), b) })
		}
		if other, _ := d.get(url, "If-Match", `"another"`); other.StatusCode != http.StatusPreconditionFailed { //nolint:bodyclose // get has
			d.Errorf("%s: another version's tag got %s", url, other.Status)
		}
		return content
	}
	d.Fatalf("no server repaired %+v", f)
	return nil
}

func (d *device) expect(paths []string) {
	d.listen(len(paths))
	if len(d.fdts.files) != len(paths) || !d.deaf && len(d.closed) != len(paths) {
		d.Errorf("of %d files, %d were described and %d closed", len(paths), len(d.fdts.files), len(d.closed))
	}
	if d.wait > 5*time.Second || time.Until(d.stop) < 0 || time.Until(d.stop) > 3*time.Hour {
		d.Errorf("the back-off is up to %v, and the session stops at %v", d.wait, d.stop)
	}
	for _, f := range d.fdts.files {
		content := d.repair(f)
		sum := md5.Sum(content)
		if !bytes.Equal(content, readFile(d.T, filepath.Join(filepath.Dir(paths[0]), filepath.Base(f.Location)))) || base64.StdEncoding.EncodeToString(sum[:]) != f.MD5 {
			d.Errorf("%s differs", f.Location)
		}
		if f.BlockLength > 255 {
			d.Errorf("%s has blocks of %d symbols, on which the repair client of MAD-FLUTE crashes", f.Location, f.BlockLength)
		}
	}
}

// start runs the program until the test ends, and returns the first URL that it prints.
func (p program) start(t *testing.T, args ...string) string {
	ctx, stop := context.WithCancel(t.Context())
	cmd := exec.CommandContext(ctx, p[0], slices.Concat(p[1:], args)...)
	out, err := cmd.StdoutPipe()
	check(t, err)
	cmd.Stderr = cmd.Stdout
	check(t, cmd.Start())
	t.Cleanup(func() { stop(); _ = cmd.Wait() })
	lines := bufio.NewScanner(out)
	for lines.Scan() {
		if url := regexp.MustCompile(`http://[\w.:/]+`).FindString(lines.Text()); url != "" {
			return url
		}
	}
	t.Fatalf("%v printed no URL", args)
	return ""
}

func testDeviceOfSend(t *testing.T, flutecast program) {
	for _, deaf := range []bool{false, true} {
		group, paths := testenv.Group(t), makeFiles(t, 1, 5000, 400_000)
		d := newDevice(t, group)
		d.deaf = deaf
		url := flutecast.start(t, append([]string{
			"send", "--iface", "127.0.0.1", "--group", group.String(), "--profile", "3gpp", "--rate", "5M", "--repair-listen", "127.0.0.1:0",
		}, paths...)...)
		// The session has no end until send has counted its files.
		for limit := time.Now().Add(10 * time.Second); (d.stop.IsZero() || d.stop.Year() == 9999) && time.Now().Before(limit); {
			d.readAnnouncement(url)
		}
		d.expect(paths)
	}
}

// The origin's tags are weak, so that only the BM-SC can meet If-Match.
func testDeviceOfBMSC(t *testing.T, flutecast program) {
	group, paths, dir := testenv.Group(t), makeFiles(t, 1, 5000, 400_000), t.TempDir()
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `W/"1"`)
		http.FileServer(http.Dir(filepath.Dir(paths[0]))).ServeHTTP(w, r)
	}))
	defer origin.Close()
	config := filepath.Join(dir, "config.yaml")
	check(t, os.WriteFile(config, fmt.Appendf(nil, "outbound: {allow: [127.0.0.1]}\nbmsc: {announcement-group: '%v'}\n", testenv.Group(t)), 0o600))
	client := xmb.Client{URL: flutecast.start(t, "serve", "--data", filepath.Join(dir, "data"), "--listen", "127.0.0.1:0", "--config", config)}
	d := newDevice(t, group)

	settings := xmb.Session{
		Start: time.Now().Unix(), MaxIngestBitrate: 5000, Files: &xmb.FilesSession{},
		Delivery: &xmb.Delivery{Group: group.String(), Profile: "3gpp", FEC: "none"},
	}
	for _, path := range paths {
		settings.Files.FileList = append(settings.Files.FileList, xmb.File{URL: origin.URL + "/" + filepath.Base(path), ByteRange: true})
	}
	service, err := client.CreateService(t.Context())
	check(t, err)
	id, err := client.CreateSession(t.Context(), service)
	check(t, err)
	session, err := client.PatchSession(t.Context(), service, id, settings)
	check(t, err)
	d.readAnnouncement(session.Files.SAFileURL)
	d.expect(paths)
}
