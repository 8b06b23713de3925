package repair

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
)

// MaxGroup is the most symbols that one group of a container can hold.
const MaxGroup = 1<<16 - 1

// AppendGroup appends the header of a group in a simpleSymbolContainer (clause
// 9.3.7.2). After it go count consecutive symbols, at most MaxGroup, from esi on.
func AppendGroup(b []byte, oti fec.OTI, sbn, esi, count int) []byte {
	b = binary.BigEndian.AppendUint16(b, uint16(count))
	return flute.AppendPayloadID(b, oti.ID, sbn, esi, oti.Partition().K(sbn))
}

// ContainerReader reads the symbols of a simpleSymbolContainer.
type ContainerReader struct {
	r              io.Reader
	oti            fec.OTI
	header         []byte
	sbn, esi, left int
}

// NewContainerReader reads symbols of the object that a valid oti describes.
func NewContainerReader(r io.Reader, oti fec.OTI) *ContainerReader {
	return &ContainerReader{r: r, oti: oti, header: AppendGroup(nil, oti, 0, 0, 0)}
}

// Read fills the start of buf with one or more consecutive symbols, and returns
// the first one's IDs. If the object's last source symbol ends the container and
// is short, it is padded with zeros. At the end the error is io.EOF.
func (c *ContainerReader) Read(buf []byte) (sbn, esi int, symbols []byte, err error) {
	size := c.oti.SymbolLength
	if size <= 0 || len(buf) < size {
		return 0, 0, nil, io.ErrShortBuffer
	}
	if c.left == 0 {
		if err := c.readHeader(); err != nil {
			return 0, 0, nil, err
		}
	}
	count := min(c.left, len(buf)/size)
	sbn, esi, symbols = c.sbn, c.esi, buf[:count*size]
	c.esi, c.left = c.esi+count, c.left-count
	n, err := io.ReadFull(c.r, symbols)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		if c.left > 0 || len(symbols)-n > c.padding(sbn, c.esi-1) {
			return 0, 0, nil, fmt.Errorf("symbol container: cut off in block %d: %w", sbn, io.ErrUnexpectedEOF)
		}
		clear(symbols[n:])
	} else if err != nil {
		return 0, 0, nil, err
	}
	return sbn, esi, symbols, nil
}

func (c *ContainerReader) readHeader() (err error) {
	if _, err := io.ReadFull(c.r, c.header); err != nil {
		return err
	}
	if c.sbn, c.esi, _, err = flute.ParsePayloadID(c.header[2:], c.oti.ID); err != nil {
		return fmt.Errorf("symbol container: %w", err)
	}
	count, k := int(binary.BigEndian.Uint16(c.header)), c.oti.Partition().K(c.sbn)
	if end := c.esi + count; count == 0 || k == 0 || end-1 > c.oti.MaxESI() || c.oti.ID == fec.NoCode && end > k {
		return fmt.Errorf("symbol container: the file has no %d symbols from SBN %d, ESI %d", count, c.sbn, c.esi)
	}
	c.left = count
	return nil
}

// padding returns how many bytes a sender may leave off a symbol.
func (c *ContainerReader) padding(sbn, esi int) int {
	p := c.oti.Partition()
	if sbn != p.Blocks()-1 || esi != p.K(sbn)-1 {
		return 0
	}
	inBlock := c.oti.TransferLength - p.First(sbn)*int64(c.oti.SymbolLength)
	padding := 0
	for offset, length := range c.oti.Slices(p.K(sbn), esi) {
		padding += int(min(max(int64(offset+length)-inBlock, 0), int64(length)))
	}
	return padding
}
