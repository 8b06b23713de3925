package repair

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"net/url"
	"strings"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/repairwire"
)

// Version names one transport object and its division into symbols. Sender and
// receiver derive it from what the FDT carries.
func Version(f flute.File) string {
	var identity string
	switch {
	case len(f.XXH64) > 0:
		identity = hex.EncodeToString(f.XXH64)
	case len(f.MD5) > 0:
		identity = hex.EncodeToString(f.MD5)
	default:
		identity = fmt.Sprint(f.TOI, repairwire.Quote(f.ETag))
	}
	o := f.OTI
	layout := ""
	if o.TransferLength > 0 {
		layout = fmt.Sprint(uint8(o.ID), o.SymbolLength, o.Partition().Blocks(), max(o.SubBlocks, 1))
	}
	return fmt.Sprintf("%016x", xxhash.Sum64String(fmt.Sprintln(identity, f.ContentEncoding, o.TransferLength, layout)))
}

// ETag returns the entity tag that TS 26.346 clause 9.3.6.2 gives a file, or else its Version.
func ETag(f flute.File) string {
	switch {
	case f.ETag != "":
		return repairwire.Quote(f.ETag)
	case len(f.MD5) > 0:
		return repairwire.Quote(base64.StdEncoding.EncodeToString(f.MD5))
	}
	return repairwire.Quote(Version(f))
}

// Gzipped reports whether a file's transport object is found under ".gz".
func Gzipped(f flute.File) bool {
	return strings.EqualFold(f.ContentEncoding, "gzip") || strings.EqualFold(f.ContentEncoding, "x-gzip")
}

// FileURL returns the URL of the current version of a file, without ".gz".
func FileURL(base, location string) (string, error) {
	path, err := flute.LocationPath(location)
	if err != nil {
		return "", err
	}
	return repairwire.Under(strings.TrimSuffix(base, "/")+repairwire.FilesPath, path), nil
}

// VersionURL returns the URL of exactly one transport object, which a cache may keep for good.
func VersionURL(base string, f flute.File) (string, error) {
	u, err := FileURL(base, f.Location)
	if err != nil {
		return "", err
	}
	if Gzipped(f) {
		u += ".gz"
	}
	return u + "?" + url.Values{"location": {f.Location}, "version": {Version(f)}}.Encode(), nil
}
