package fetch

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/internal/span"
)

const (
	maxCatalogPage = 8 << 20
	// A report is split so that it stays under the 1 MB that proxies accept.
	reportBytes, bytesPerFile = 512 << 10, 200
)

// Verdict is how the server wants one file's gaps filled.
type Verdict = repair.Verdict

// The verdicts.
const (
	Multicast = repair.Multicast // symbols have left: look again, then ask again or fetch
	Unicast   = repair.Unicast   // fetch now
	Wait      = repair.Wait      // the file, or its repair, is still being sent
	Gone      = repair.Gone      // this version is no longer offered
)

// FileNeeds is what a receiver lacks of one file.
type FileNeeds struct {
	File  flute.File
	Needs []flute.Need
}

// exchange makes one request, at the first of the URLs that takes it, and returns
// at most limit bytes of the answer.
func (c *Client) exchange(ctx context.Context, servers Servers, urls []string, r request, limit int64) (header http.Header, body []byte, err error) {
	var attempts []attempt
	for _, u := range urls {
		attempts = append(attempts, attempt{host(u), func() error {
			r.url = u
			resp, err := c.do(ctx, servers, r)
			if err != nil {
				return err
			}
			defer resp.Body.Close()
			header = resp.Header
			body, err = io.ReadAll(io.LimitReader(resp.Body, limit))
			return err
		}})
	}
	err = c.failover(ctx, attempts)
	return header, body, err
}

func (c *Client) post(path, contentType string, body []byte) request {
	r := request{header: http.Header{"Content-Type": {contentType}}, body: body}
	if c.key != nil {
		r.header.Set(repairwire.MACHeader, repairwire.MAC(c.key, path, body))
	}
	return r
}

// Needs asks for multicast repair, and returns a verdict for each file once the
// symbols have left, which may take up to a minute for each megabyte of needs.
// loss is the share of packets that this receiver misses.
func (c *Client) Needs(ctx context.Context, servers Servers, loss float64, files []FileNeeds) ([]Verdict, error) {
	if servers.Base == "" {
		return nil, ErrNoServer
	}
	var verdicts []Verdict
	for len(verdicts) < len(files) {
		body := repair.Needs{Asker: c.asker, Round: recall(c, c.rounds, servers.Base), Loss: loss}.AppendHead(nil)
		count := 0
		for _, f := range files[len(verdicts):] {
			line := repair.NewFileNeeds(f.File, f.Needs)
			longer := line.Append(body)
			for count == 0 && len(longer) > repairwire.MaxNeedsBody && len(line.Terms) > 0 { // the rest is asked for next time
				line.Terms = line.Terms[:len(line.Terms)/2]
				longer = line.Append(body)
			}
			if count > 0 && len(longer) > repairwire.MaxNeedsBody {
				break
			}
			body, count = longer, count+1
		}
		more, err := c.postNeeds(ctx, servers, body, count)
		if err != nil {
			return nil, err
		}
		verdicts = append(verdicts, more...)
	}
	return verdicts, nil
}

func (c *Client) postNeeds(ctx context.Context, servers Servers, body []byte, files int) ([]Verdict, error) {
	r := c.post(repairwire.NeedsPath, "text/plain; charset=utf-8", body)
	r.patience = repairwire.MaxHold
	header, answer, err := c.exchange(ctx, servers, []string{servers.url(repairwire.NeedsPath)}, r, int64(files+1)*64)
	if err != nil {
		return nil, err
	}
	var verdicts []Verdict
	for word := range strings.FieldsSeq(string(answer)) {
		if verdict := Verdict(word); verdict == Multicast || verdict == Wait || verdict == Gone {
			verdicts = append(verdicts, verdict)
		} else { // unicast is right whatever a later version means
			verdicts = append(verdicts, Unicast)
		}
	}
	if len(verdicts) != files {
		return nil, fmt.Errorf("%s gave %d verdicts for %d files", host(servers.Base), len(verdicts), files)
	}
	if round, err := strconv.ParseUint(header.Get(repairwire.RoundHeader), 10, 64); err == nil {
		remember(c, c.rounds, servers.Base, round)
	}
	return verdicts, nil
}

// Page is a part of the catalog.
type Page struct {
	flute.FDT
	Cancelled repairwire.Cancelled
}

// Catalog returns a page of the files sent after a cursor, at first "". If the
// server has restarted, the list starts over. Without new files the FDT is zero.
// The server may leave out the TOIs in have, which are those of the cursor's run.
func (c *Client) Catalog(ctx context.Context, servers Servers, cursor string, have span.Set) (page Page, next string, more bool, err error) {
	if servers.Base == "" {
		return page, cursor, false, ErrNoServer
	}
	u := servers.url(repairwire.CatalogPath) + "?after=" + url.QueryEscape(cursor)
	if len(have) > 0 {
		u += "&" + repairwire.HaveParameter + "=" + base64.RawURLEncoding.EncodeToString(have.Append(nil))
	}
	header, body, err := c.exchange(ctx, servers, []string{u}, request{}, maxCatalogPage)
	if err == nil && len(body) > 0 {
		page.FDT, err = flute.ParseFDT(body, time.Now())
	}
	if err != nil {
		return Page{}, cursor, false, fmt.Errorf("reading the catalog: %w", err)
	}
	next, page.Cancelled = header.Get(repairwire.CursorHeader), repairwire.ParseCancelled(header.Get(repairwire.CancelledHeader))
	return page, next, header.Get(repairwire.MoreHeader) == "true" && next != cursor, nil
}

// Withdrawn reports whether a Flutecast server says that it no longer offers a location.
func (c *Client) Withdrawn(ctx context.Context, servers Servers, path, location string) bool {
	u := repairwire.Under(servers.url(repairwire.FilesPath), path) + "?" + url.Values{"location": {location}}.Encode()
	_, _, err := c.exchange(ctx, servers, []string{u}, request{header: http.Header{"Range": {"bytes=0-0"}}}, 1)
	return errors.Is(err, ErrGone)
}

// Report sends a reception report, in several requests if it is long.
func (c *Client) Report(ctx context.Context, servers Servers, report repair.Report) error {
	urls := shuffled(servers.Report)
	if ours := servers.url(repairwire.ReportPath); servers.Base != "" && !slices.Contains(urls, ours) {
		urls = append(urls, ours)
	}
	for rest := report.Files; ; {
		count := 0
		for size := 0; count < len(rest) && size < reportBytes; count++ {
			size += bytesPerFile + len(rest[count].URI) + len(rest[count].Reason) + 12*len(rest[count].TotalSymbols)
		}
		report.Files, rest = rest[:count], rest[count:]
		r := c.post(repairwire.ReportPath, repair.ReportType, report.Marshal())
		if servers.Epoch != "" {
			r.header.Set(repairwire.EpochHeader, servers.Epoch)
		}
		_, _, err := c.exchange(ctx, servers, urls, r, 4<<10)
		if err != nil || len(rest) == 0 {
			return err
		}
	}
}
