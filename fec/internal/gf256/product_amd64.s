//go:build !noasm

#include "textflag.h"

// Both kernels keep: DI the tile, R8 to R11 its matrix rows, SI the next
// input's slice header, BX its index, CX the number of inputs, DX the offset,
// R12 the multiplication table.
#define LOAD_ROWS \
	MOVQ 32(DI), R8;  \
	MOVQ 40(DI), R9;  \
	MOVQ 48(DI), R10; \
	MOVQ 56(DI), R11; \
	XORQ BX, BX

#define ZERO4(a, b, c, d) \
	VPXORQ a, a, a; \
	VPXORQ b, b, b; \
	VPXORQ c, c, c; \
	VPXORQ d, d, d

// Adds the row's factor times Z16..Z19 to a..d.
#define AFFINE4(row, a, b, c, d) \
	MOVBLZX        (row)(BX*1), AX;   \
	VPBROADCASTQ   (R12)(AX*8), Z20;  \
	VGF2P8AFFINEQB $0, Z20, Z16, Z21; \
	VGF2P8AFFINEQB $0, Z20, Z17, Z22; \
	VGF2P8AFFINEQB $0, Z20, Z18, Z23; \
	VGF2P8AFFINEQB $0, Z20, Z19, Z24; \
	VPXORQ         Z21, a, a;         \
	VPXORQ         Z22, b, b;         \
	VPXORQ         Z23, c, c;         \
	VPXORQ         Z24, d, d

#define STORE4(out, a, b, c, d) \
	MOVQ     out(DI), AX;          \
	VMOVDQU8 a, K1, (AX)(DX*1);    \
	VMOVDQU8 b, K2, 64(AX)(DX*1);  \
	VMOVDQU8 c, K3, 128(AX)(DX*1); \
	VMOVDQU8 d, K4, 192(AX)(DX*1)

// func productGFNI(t *tile, in [][]byte, offset int, masks *[4]uint64, affine *[256]uint64)
TEXT ·productGFNI(SB), NOSPLIT, $0-56
	MOVQ  t+0(FP), DI
	MOVQ  in_base+8(FP), SI
	MOVQ  in_len+16(FP), CX
	MOVQ  offset+32(FP), DX
	MOVQ  masks+40(FP), AX
	MOVQ  affine+48(FP), R12
	KMOVQ (AX), K1
	KMOVQ 8(AX), K2
	KMOVQ 16(AX), K3
	KMOVQ 24(AX), K4
	LOAD_ROWS
	ZERO4(Z0, Z1, Z2, Z3)
	ZERO4(Z4, Z5, Z6, Z7)
	ZERO4(Z8, Z9, Z10, Z11)
	ZERO4(Z12, Z13, Z14, Z15)

input:
	MOVQ       (SI), AX
	VMOVDQU8.Z (AX)(DX*1), K1, Z16
	VMOVDQU8.Z 64(AX)(DX*1), K2, Z17
	VMOVDQU8.Z 128(AX)(DX*1), K3, Z18
	VMOVDQU8.Z 192(AX)(DX*1), K4, Z19
	AFFINE4(R8, Z0, Z1, Z2, Z3)
	AFFINE4(R9, Z4, Z5, Z6, Z7)
	AFFINE4(R10, Z8, Z9, Z10, Z11)
	AFFINE4(R11, Z12, Z13, Z14, Z15)
	ADDQ       $24, SI
	INCQ       BX
	CMPQ       BX, CX
	JB         input

	STORE4(0, Z0, Z1, Z2, Z3)
	STORE4(8, Z4, Z5, Z6, Z7)
	STORE4(16, Z8, Z9, Z10, Z11)
	STORE4(24, Z12, Z13, Z14, Z15)
	VZEROUPPER
	RET

// Splits 32 input bytes into their low and high halves.
#define SPLIT(at, low, high) \
	VMOVDQU at(AX)(DX*1), low; \
	VPSRLQ  $4, low, high;     \
	VPAND   Y12, low, low;     \
	VPAND   Y12, high, high

// Adds what one table gives for the halves x and y to a and b.
#define LOOKUP(table, x, y, a, b) \
	VBROADCASTI128 table(R12)(AX*1), Y13; \
	VPSHUFB        x, Y13, Y14;           \
	VPSHUFB        y, Y13, Y13;           \
	VPXOR          Y14, a, a;             \
	VPXOR          Y13, b, b

#define SHUFFLE2(row, a, b) \
	MOVBLZX (row)(BX*1), AX;  \
	SHLL    $5, AX;           \
	LOOKUP(0, Y8, Y10, a, b); \
	LOOKUP(16, Y9, Y11, a, b)

#define STORE2(out, a, b) \
	MOVQ    out(DI), AX;   \
	VMOVDQU a, (AX)(DX*1); \
	VMOVDQU b, 32(AX)(DX*1)

// func productAVX2(t *tile, in [][]byte, offset int, nibbles *[256][32]byte)
TEXT ·productAVX2(SB), NOSPLIT, $0-48
	MOVQ         t+0(FP), DI
	MOVQ         in_base+8(FP), SI
	MOVQ         in_len+16(FP), CX
	MOVQ         offset+32(FP), DX
	MOVQ         nibbles+40(FP), R12
	LOAD_ROWS
	VZEROALL
	MOVL         $0x0f, AX
	VMOVD        AX, X12
	VPBROADCASTB X12, Y12

input:
	MOVQ (SI), AX
	SPLIT(0, Y8, Y9)
	SPLIT(32, Y10, Y11)
	SHUFFLE2(R8, Y0, Y1)
	SHUFFLE2(R9, Y2, Y3)
	SHUFFLE2(R10, Y4, Y5)
	SHUFFLE2(R11, Y6, Y7)
	ADDQ $24, SI
	INCQ BX
	CMPQ BX, CX
	JB   input

	STORE2(0, Y0, Y1)
	STORE2(8, Y2, Y3)
	STORE2(16, Y4, Y5)
	STORE2(24, Y6, Y7)
	VZEROUPPER
	RET
