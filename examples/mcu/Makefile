# Builds a spiking network for a Cortex-M, and runs it in QEMU. See ../../docs/mcu.md.
#
#   make                                     CIFAR-10 on a Cortex-M4, with its self-test
#   make NET=keywords                        the spoken digits
#   make DATA=cifar10-test.npz               also classify ten samples; LIMIT=N for more
#   make CPU=cortex-m0plus                   another core
#   make NET=mine MODEL=my.onnx FLAGS=...    your own model, with its flags for na-compile
#
# On Debian: apt install make gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm

NET = cifar10
CPU = cortex-m4
BOARD = mps2-an386
RAM_BYTES = 4M
LIMIT = 10
PYTHON = python3
BUILD = build/$(NET)

cifar10_MODEL = ../cifar10-small-qat.onnx
cifar10_FLAGS = --weight-bits 8 --integer-input 0,255
keywords_MODEL = keywords-qat.onnx
keywords_FLAGS = --weight-bits 8 --integer-input=-9.3,8
keywords_READING = --crop 8000
MODEL = $($(NET)_MODEL)
FLAGS = $($(NET)_FLAGS)
READING = $($(NET)_READING)

CC = arm-none-eabi-gcc
CFLAGS = -mcpu=$(CPU) -mthumb -O2 -std=c99 -Wall -Wextra -DNETWORK_SELF_TEST -I$(BUILD)
LDFLAGS = -nostartfiles --specs=nano.specs --specs=rdimon.specs -Wl,--defsym=RAM_BYTES=$(RAM_BYTES)

run: $(BUILD)/$(CPU).elf
ifdef DATA
	$(PYTHON) samples.py $(BUILD) $(DATA) --limit $(LIMIT) $(READING)
endif
	cd $(BUILD) && qemu-system-arm -M $(BOARD) -display none -monitor none -serial none \
		-semihosting -icount shift=0 -kernel $(CPU).elf

$(BUILD)/snn.onnx: $(MODEL)
	mkdir -p $(BUILD)
	$(PYTHON) -m na_compiler $< -o $@ $(FLAGS)

$(BUILD)/network.c: $(BUILD)/snn.onnx
	$(PYTHON) -m na_compiler export $< -o $@

$(BUILD)/$(CPU).elf: $(BUILD)/network.c main.c board.c board.h board.ld
	$(CC) $(CFLAGS) $(LDFLAGS) -T board.ld $(filter %.c,$^) -o $@
	arm-none-eabi-size $@

clean:
	rm -rf build

.PHONY: run clean
