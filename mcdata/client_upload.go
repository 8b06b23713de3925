package mcdata

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/rest"
	"example.com/flutecast/mcdata/internal/tcpflow"
	"example.com/flutecast/mcdata/wire"
)

// Upload is a file for the content server.
type Upload struct {
	Body          io.Reader
	Size          int64 // 0 if not known
	Name, Type    string
	Group         string // the group that it is meant for, whose size limit then applies
	Emergency     bool
	QoS           bool // ask for network resources first; fail if there are none, unless it is urgent
	ImminentPeril bool
}

// Upload stores a file and returns its content reference.
func (c *Client) Upload(ctx context.Context, u Upload) (_ *wire.Content, err error) {
	return c.upload(ctx, u, url.Values{}, sha256.New())
}

var (
	errOtherBytes    = errors.New("the content server stored other bytes than were sent")
	errUploadStalled = errors.New("the content server has stopped taking the upload")
)

// watchedUpload lets a timer run while the server, and not the source, keeps an upload waiting.
type watchedUpload struct {
	io.Reader
	stalled *time.Timer
}

func (w watchedUpload) Read(p []byte) (int, error) {
	if w.stalled.Stop() { // or else it has fired, or the upload is over
		defer w.stalled.Reset(transferPatience)
	}
	return w.Reader.Read(p)
}

// upload sends u.Body. digest has had the bytes before it, if query resumes an upload.
func (c *Client) upload(ctx context.Context, u Upload, query url.Values, digest hash.Hash) (_ *wire.Content, err error) {
	query.Set("name", u.Name)
	query.Set("group", u.Group)
	if u.QoS {
		id := uuid.NewString()
		urgent := u.Emergency || u.ImminentPeril
		if err := c.reserve(ctx, id, u); err == nil {
			query.Set("reservation", id)
		} else if !urgent {
			return nil, err
		}
		defer func() { c.completeUpload(ctx, id, urgent, err) }()
	}
	body := io.TeeReader(u.Body, digest)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stalled := time.AfterFunc(transferPatience, func() { cancel(errUploadStalled) })
	defer stalled.Stop()
	body = watchedUpload{body, stalled}
	large := u.Size == 0 || u.Size > protocol.SmallSize
	if large {
		paced := tcpflow.NewReader(body, nil)
		body, ctx = paced, httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) { paced.Bind(info.Conn) }})
	}
	req, err := c.endpoint().NewRequest(ctx, http.MethodPost, "/files?"+query.Encode(), body)
	if err != nil {
		return nil, err
	}
	req.ContentLength = u.Size
	req.Header.Set("Content-Type", cmp.Or(u.Type, "application/octet-stream"))
	if large {
		req.Header.Set("Expect", "100-continue") // a refusal then costs no upload
	}
	if u.Emergency {
		req.Header.Set(rest.HeaderEmergency, "true")
	} else if u.ImminentPeril {
		req.Header.Set(rest.HeaderImminentPeril, "true")
	}
	var stored wire.Content
	if err := c.endpoint().Exchange(req, &stored); err != nil {
		return nil, err
	}
	if stored.SHA256 != hex.EncodeToString(digest.Sum(nil)) {
		_ = c.call(ctx, http.MethodDelete, filePath(&stored), nil, nil) // else it expires
		return nil, errOtherBytes
	}
	return &stored, nil
}

// uploadFile tries until the server has made no progress for as long as patience.
func (c *Client) uploadFile(ctx context.Context, file *os.File, u Upload, patience time.Duration) (*wire.Content, error) {
	var key string
	version := uploadKey(file)
	if u.Size > protocol.SmallSize {
		key = version
	}
	var furthestKept, furthestSent int64
	progress := time.Now()
	for wait := 50 * time.Millisecond; ; wait = min(2*wait, maxRetryWait) {
		var kept protocol.Partial
		if key != "" && (c.call(ctx, http.MethodGet, "/partial-files/"+key, nil, &kept) != nil || kept.Size < 0 || kept.Size > u.Size) {
			kept.Size = 0 // an earlier release keeps nothing
		}
		if kept.Size > furthestKept {
			furthestKept, progress = kept.Size, time.Now()
		}
		digest, remainder := sha256.New(), u
		if _, err := io.Copy(digest, io.NewSectionReader(file, 0, kept.Size)); err != nil {
			return nil, err
		}
		source := &fileBody{r: io.NewSectionReader(file, kept.Size, u.Size-kept.Size)}
		remainder.Body, remainder.Size = source, u.Size-kept.Size
		stored, err := c.upload(ctx, remainder, url.Values{"resume": {key}, "offset": {strconv.FormatInt(kept.Size, 10)}}, digest)
		if failure := source.failure.Load(); failure != nil {
			return nil, fmt.Errorf("%s: %w", file.Name(), *failure)
		}
		// The server that would tell how far this attempt came may be away.
		if last := source.last.Load(); last != nil && kept.Size+last.read > furthestSent {
			furthestSent, progress = kept.Size+last.read, last.at
		}
		if err == nil && uploadKey(file) != version && !startsWith(file, stored) {
			_ = c.call(ctx, http.MethodDelete, filePath(stored), nil, nil) // else it expires
			return nil, fmt.Errorf("%s changed while it was sent", file.Name())
		}
		if !mayResume(err, kept.Size, u.QoS) || time.Since(progress) > patience || !pause(ctx, wait) {
			return stored, err
		}
	}
}

// startsWith tells a file that was only touched, or has grown, from one whose
// upload may be a mixture of two versions.
func startsWith(file *os.File, stored *wire.Content) bool {
	digest := sha256.New()
	_, err := io.Copy(digest, io.NewSectionReader(file, 0, stored.Size))
	return err == nil && hex.EncodeToString(digest.Sum(nil)) == stored.SHA256
}

// mayResume reports whether another attempt can help after one that began at offset.
func mayResume(err error, offset int64, qos bool) bool {
	if errors.Is(err, errOtherBytes) {
		return offset > 0 // the kept bytes were stale, and are gone now
	}
	if refusal, ok := errors.AsType[*wire.Error](err); ok {
		return refusal.Element == "offset" || refusal.Code == wire.Invalid && strings.HasPrefix(refusal.Message, protocol.BrokeOff) ||
			refusal.Code == wire.Unavailable && !qos // a lack of network resources is an answer
	}
	return err != nil
}

// uploadKey names one version of a file, without telling the server its path.
func uploadKey(file *os.File) string {
	info, err := file.Stat()
	if err != nil {
		return ""
	}
	path, _ := filepath.Abs(file.Name()) // the SHA-256 catches a mix-up
	key := sha256.Sum256(fmt.Append(nil, path, info.Size(), info.ModTime().UnixNano()))
	return hex.EncodeToString(key[:16])
}

// fileBody tells a file that cannot be read, which is final, from a broken connection.
type fileBody struct {
	r       *io.SectionReader
	read    int64
	last    atomic.Pointer[readMark]
	failure atomic.Pointer[error]
}

// readMark is how many bytes had been read, and when.
type readMark struct {
	read int64
	at   time.Time
}

func (b *fileBody) Read(p []byte) (int, error) {
	n, err := b.r.Read(p)
	if b.read += int64(n); errors.Is(err, io.EOF) && b.read < b.r.Size() {
		err = errors.New("the file became shorter while it was sent")
	}
	b.last.Store(&readMark{b.read, time.Now()})
	if err != nil && !errors.Is(err, io.EOF) {
		b.failure.Store(&err)
	}
	return n, err
}

// urgentReserveWait is all that an urgent upload waits for a reservation, or for its release.
const urgentReserveWait = 500 * time.Millisecond

func (c *Client) reserve(ctx context.Context, id string, u Upload) error {
	if u.Emergency || u.ImminentPeril {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, urgentReserveWait)
		defer cancel()
	}
	// The upload may use another connection, so only the address is known.
	var address string
	trace := &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
		address, _, _ = net.SplitHostPort(info.Conn.LocalAddr().String())
	}}
	if _, err := c.Profile(httptrace.WithClientTrace(ctx, trace)); err != nil {
		return err
	}
	var answer protocol.UploadResponse
	request := wire.UploadRequest{TransactionID: id, Access: address, ContentServer: c.URL, Emergency: u.Emergency}
	if err := c.call(ctx, http.MethodPost, "/uploads?group="+url.QueryEscape(u.Group), request, &answer); err != nil || answer.Confirmed {
		return err
	}
	return wire.Errorf(wire.Unavailable, "", "no network resources for the upload: %s", answer.Reason)
}

// completeUpload is best effort: the reservation also times out.
func (c *Client) completeUpload(ctx context.Context, id string, urgent bool, failure error) {
	status := protocol.UploadStatus{Status: wire.Completed}
	if failure != nil {
		status.Status = wire.Failed
	}
	patience := farewell
	if urgent {
		patience = urgentReserveWait
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
	defer cancel()
	_ = c.call(ctx, http.MethodPost, "/uploads/"+id+"/status", status, nil)
}
